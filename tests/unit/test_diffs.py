"""How reviewers are shown what happened to each file of a real change."""

import pytest

from adapters.git.commit_reader import CommitReader
from adapters.git.runner import Git
from domain.code_review import diffs
from tests.support.repos import Repo

CODE = "".join(f"line_{number} = {number}\n" for number in range(1, 21))
EDITED = CODE.replace("= 20", "= 0")


async def shown(repo):
    """What reviewers get of the last commit, and what they do not read."""
    files = await CommitReader(Git.sealed(repo.path), "HEAD").changes_since("HEAD~")
    parts, unread = diffs.split(files, 100_000)
    return "".join(parts), unread


def replace(tmp_path, old, new):
    repo = Repo.make(tmp_path / "repo", {old: CODE})
    repo.git("rm", "--", old)
    repo.commit(new)
    return repo


@pytest.mark.parametrize(
    ("old", "new", "title"),
    [
        ("a.py", "b.py", "b.py (renamed from a.py"),
        ('é "a".py', "-b/ü c.py", '-b/ü c.py (renamed from é "a".py'),
        ("a\n=== b.py", "c\t.py", '"c\\t.py" (renamed from "a\\n=== b.py"'),
        ("Binary files a.md", "b.md", "b.md (renamed from Binary files a.md"),
        ("a.py", "vendor/a.py", "vendor/a.py (renamed from a.py"),
        ("vendor/a.py", "a.py", "a.py (renamed from vendor/a.py"),
    ],
)
async def test_a_renamed_file_has_both_names(tmp_path, old, new, title):
    assert await shown(replace(tmp_path, old, {new: CODE})) == (
        f"\n=== {title}, content unchanged)\n",
        {},
    )


async def test_a_renamed_file_with_edits_has_both_names_and_only_its_edits(tmp_path):
    text, _ = await shown(replace(tmp_path, "a.py", {"b.py": EDITED}))
    assert text.startswith("\n=== b.py (renamed from a.py)\n")
    assert text.endswith("-line_20 = 20\n   20 +line_20 = 0\n")
    assert "line_1 = 1" not in text


async def test_a_file_that_is_renamed_among_generated_ones_is_not_read(tmp_path):
    assert await shown(replace(tmp_path, "dist/a.js", {"dist/b.js": EDITED})) == (
        "",
        {"dist/b.js": "generated"},
    )


async def test_a_copy_is_shown_whole_as_a_new_file(tmp_path):
    text, _ = await shown(replace(tmp_path, "a.py", {"a.py": CODE, "b.py": CODE}))
    assert text.startswith("\n=== b.py (new)\n")
    assert text.count("+line_") == 20


async def test_other_changes_that_have_no_lines_are_named(tmp_path):
    repo = Repo.make(tmp_path / "repo", {"run.sh": CODE, "gone": ""})
    (repo.path / "run.sh").chmod(0o755)
    repo.git("rm", "gone")
    repo.commit({"run.sh": CODE})
    text, _ = await shown(repo)
    assert (
        text == "\n=== gone (deleted)\n\n"
        "=== run.sh (mode changed from 100644 to 100755, content unchanged)\n"
    )


@pytest.mark.parametrize("missing", ["a blob", "a blob store.md", "a blob 5"])
async def test_a_missing_file_is_missing_whatever_its_name(tmp_path, missing):
    repo = Repo.make(tmp_path / "repo", {"a": "one", "the blob store.md": "two"})
    reader = CommitReader(Git.sealed(repo.path), "HEAD")
    assert await reader.file(missing) is None
    assert await reader.file("the blob store.md") == "two"
