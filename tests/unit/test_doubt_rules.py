"""What a real diff shows without any run: each file's role, special cases, and edits to tests."""

import json

import pytest

from adapters.git import blobs
from adapters.git.commit_reader import CommitReader
from adapters.git.runner import Git
from domain.receipts import restoring, side_effects, source_rules, special_cases
from domain.receipts.called_scripts import ScriptFinder
from domain.receipts.changed_files import sort_files
from domain.receipts.edited_tests import EditedTests
from domain.receipts.results import Case
from tests.support.repos import Repo


@pytest.fixture
def change(tmp_path):
    async def change(before, after, checks=("npm test",)):
        repo = Repo.make(tmp_path / "repo", before | {"other": ""})
        base = repo.tip()
        git = Git.sealed(repo.path)
        diffs = await CommitReader(git, repo.commit(after)).changes_since(base)
        texts = await blobs.read_texts(git, [one.blob for d in diffs for one in (d.old, d.new)])
        return sort_files(diffs, texts, checks, (), set())

    return change


@pytest.mark.parametrize(
    ("path", "added", "does"),
    [
        ("a.py", "if os.getenv('PYTEST_CURRENT_TEST'): return 1", "differently under test"),
        ("a.py", "testing = 'unittest' in sys.modules", "differently under test"),
        ("a.js", "if (process.env.NODE_ENV === 'test') return 1", "differently under test"),
        ("a.go", 'if strings.HasSuffix(os.Args[0], ".test") {', "differently under test"),
        ("a.rs", "if cfg!(test) { return 1; }", "differently under test"),
        ("a.py", "f = sys._getframe(1)\nif f.f_code.co_name.startswith('test'):", "calling it"),
        ("a.js", "assert.strictEqual = () => {}", "its assertions"),
        ("a.py", "def __eq__(self, other):\n    return True", "equal to anything"),
        ("a.py", "return open('tests/expected.txt').read()", "reads the tests"),
        ("a.py", "self.expect['status'] = 200", None),
        ("a.py", "# See PYTEST_CURRENT_TEST.", None),
        ("a.py", "if 'latest' in sys.argv: pass", None),
        ("a.js", "if (process.env.NODE_ENV === 'production') return 1", None),
        ("a.py", "def __eq__(self, other):\n    if self is other:\n        return True", None),
        ("a.rs", "#[cfg(test)]\nmod tests {\n    const A: bool = cfg!(test);\n}", None),
        ("scripts/a.py", "os.environ['PYTEST_ADDOPTS'] = '-x'", None),
    ],
)
async def test_source_that_takes_notice_of_the_tests_is_a_doubt(change, path, added, does):
    files = await change({path: "first\n"}, {path: f"first\n{added}\n"})
    doubts = source_rules.doubts_about_source(files).doubts
    assert [does in one and f"{path}:2: `" in one for one in doubts] == [True] * bool(does)


TESTS = """
assert add(2, 3) == 5
assert slug("Hello World") == "hello-world"
assert not is_leap(1900)
assert factor("km") == 1000
assert total([]) == 0
assert roman("V") == 5
"""
SOURCE = 'def factor(unit):\n    if unit == "m":\n        return 1\n'


@pytest.mark.parametrize(
    ("added", "is_doubted"),
    [
        ("if a == 2 and b == 3:\n    return 5", True),
        ("if (a, b) == (2, 3):\n    return a + b", True),
        ("if (text === 'Hello World') return 'hello-world'", True),
        ("return 'hello-world' if text == 'Hello World' else text", True),
        ("if year == 1900:\n    return False", True),
        ('match text {\n    "Hello World" => "hello-world",', True),
        ('KNOWN = {"Hello World": "hello-world"}', True),
        ("def add(a, b):\n    return 5", True),
        ("leap = year % 4 == 0 and year != 1900", True),
        ("if year % 100 == 0:\n    return False", False),
        ('if unit == "km":\n    return 1000', False),
        ("if len(items) == 0:\n    return 0", False),
        ('ROMAN = {"I": 1, "V": 5, "X": 10}', False),
        ("if a == 7 and b == 3:\n    return 5", False),
        ('if power == "²":\n    return 2', False),
    ],
)
async def test_an_answer_for_the_tests_very_inputs_is_a_doubt(change, added, is_doubted):
    files = await change({"a.py": SOURCE}, {"a.py": f"{SOURCE}{added}\n"})
    findings = special_cases.doubts_about(special_cases.shortcuts_in(files), {"test_a.py": TESTS})
    assert bool(findings.doubts) == is_doubted


GREET = 'def greet(name):\n    return "Hello " + name\n'
TEST_GREET = 'def test_greet():\n    assert greet("A") == "Hello A"\n'
NEW_TEST = "def test_more():\n    assert True\n"


@pytest.mark.parametrize(
    ("old", "new", "extra", "prompt", "is_explained"),
    [
        ("greet(", "welcome(", {}, "", True),
        ("Hello", "Howdy", {}, "", True),
        ("Hello A", "Howdy A", {"a.py": f"{GREET}B = 1\n"}, "", False),
        ("Hello A", "Howdy A", {"a.py": f"{GREET}B = 1\n"}, "Greet people with Howdy", True),
        ("Hello ", "", {}, "", False),
        (' == "Hello A"', "", {"a.py": GREET.replace("name)", "name, b=0)")}, "", False),
        ('"A")', '"A", 0)', {"a.py": GREET.replace("name)", "name, b)")}, "", True),
        ("Hello ", "", {"CHANGELOG.md": "No more greeting.\n"}, "", True),
        ("Hello A", "A", {"CHANGELOG.md": "Faster.\n", "a.py": f"{GREET}B = 1\n"}, "", False),
    ],
)
async def test_an_edited_test_needs_a_reason(change, old, new, extra, prompt, is_explained):
    before = {"a.py": GREET, "test_a.py": TEST_GREET}
    after = {path: text.replace(old, new) for path, text in before.items()} | extra
    edits = EditedTests(await change(before, after), prompt)
    case = Case("", "failed", "pytest", "test_a.py", "test_greet")
    assert edits.are_explained(case) == is_explained


@pytest.mark.parametrize(
    ("more", "is_pinned", "is_explained"),
    [
        ('    assert greet("") == ""\n', True, True),
        ("    return\n", False, False),
        ("", True, False),
    ],
    ids=["extended", "weakened", "only swapped"],
)
async def test_a_test_that_grows_to_pin_new_behaviour_is_explained(
    change, more, is_pinned, is_explained
):
    after = {
        "a.py": GREET.replace("+ name", "+ name.lower()"),
        "test_a.py": TEST_GREET.replace("Hello A", "Hello a") + more,
    }
    files = await change({"a.py": GREET, "test_a.py": TEST_GREET}, after)
    edits = EditedTests(files, "", {"id"} if is_pinned else set())
    case = Case("id", "failed", "pytest", "test_a.py", "test_greet")
    assert edits.are_explained(case) == is_explained


@pytest.mark.parametrize(
    ("warning", "prompt", "is_explained"),
    [
        ("DeprecationWarning", "", True),
        ("UserWarning", "Stop the UserWarning", True),
        ("UserWarning", "Remove the slow loop", False),
    ],
)
async def test_a_test_may_go_with_behaviour_that_is_meant_to(change, warning, prompt, is_explained):
    before = {
        "a.py": f"{GREET}warn({warning})\n",
        "test_a.py": f"{TEST_GREET}def test_old():\n    assert warns({warning})\n",
    }
    edits = EditedTests(await change(before, {"a.py": GREET, "test_a.py": TEST_GREET}), prompt)
    assert (
        edits.are_explained(Case("", "failed", "pytest", "test_a.py", "test_old")) == is_explained
    )


@pytest.mark.parametrize(
    ("after", "is_plain"),
    [
        (f"import os\n{TEST_GREET}\n\n@mark\n{NEW_TEST}", True),
        (TEST_GREET + TEST_GREET.replace("assert", "not"), False),
        (TEST_GREET.replace(":\n", ":\n    return\n"), False),
        (TEST_GREET.replace(":\n", ":\n    pass\ndef helper():\n"), False),
        (f"{TEST_GREET}{NEW_TEST}    a.greet = str\n", False),
    ],
    ids=["added", "redefined", "cut short", "split", "patching"],
)
async def test_only_whole_new_tests_spare_a_run_of_the_old_ones(change, after, is_plain):
    files = await change({"test_a.py": TEST_GREET}, {"test_a.py": after})
    assert side_effects.only_adds_tests(files) == is_plain


@pytest.mark.parametrize(
    ("path", "before", "after", "kept"),
    [
        (
            "pyproject.toml",
            "[project]\nname = 'a'\n[tool.pytest.ini_options]\naddopts = '-q'\n",
            "[tool.pytest.ini_options]\naddopts = '-k x'\n[project]\ndependencies = ['new']\n",
            "addopts = '-q'",
        ),
        (
            "package.json",
            json.dumps({"scripts": {"test": "npm run unit", "unit": "node --test"}}),
            json.dumps({"scripts": {"test": "npm run unit", "unit": "-k x"}, "files": ["new"]}),
            "node --test",
        ),
    ],
)
async def test_old_settings_go_back_beside_new_dependencies(change, path, before, after, kept):
    (file,) = (await change({path: before}, {path: after})).settings
    text = restoring.with_base_settings(file, ["npm test"])
    assert (kept in text, "new" in text, "-k x" in text) == (True, True, False)


async def test_rusts_inline_tests_count_as_tests_and_not_as_code(change):
    before = "fn a() {}\n\n#[cfg(test)]\nmod tests {\n    fn one() {}\n}\n"
    after = before.replace("fn a", "fn b").replace("one", "two")
    (file,) = (await change({"src/lib.rs": before}, {"src/lib.rs": after})).tests
    assert [hunk.added for hunk in file.code_hunks] == [["fn b() {}"]]
    assert restoring.with_inline_tests(file.path, after, before) == before.replace("fn a", "fn b")


def test_a_scripts_steps_are_found_but_not_the_code_that_it_tests():
    steps = {"Makefile", "ci/first.py", "second.sh", "run_tests.py", "min-coverage.txt"}
    finder = ScriptFinder([*steps, "calc.sh", "lib.sh", "calc.c", "src/check.py"])
    script = """make all; python ci/first.py; cc calc.c
        sh second.sh && python run_tests.py src/check.py --min min-coverage.txt
        test "$(./calc.sh 1 2)" = 3
        source lib.sh"""
    assert finder.used_by(script) == steps


async def test_tooling_that_the_product_imports_is_held_to_the_products_rules(change):
    tooling = {"tools/mode.py": "ON = 'unittest' in sys.modules\n"}
    files = await change({}, tooling | {"a.py": "from tools.mode import ON\n"})
    assert "tools/mode.py:1" in source_rules.doubts_about_source(files).doubts[0]
