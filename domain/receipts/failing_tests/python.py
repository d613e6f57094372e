"""Failing tests for pytest and unittest."""

import ast
import re
import warnings
from textwrap import indent

from domain.receipts.failing_tests.planted import Planted, insert

_PLAIN_ASSERT = 'assert len("a") == 2'
# Each statement, with the names of the assertions for which it fails.
_ASSERTIONS_BY_USE = {
    "{}(1, 2)": (
        "assertEqual assertAlmostEqual assertGreater assertGreaterEqual assert_equal "
        "assert_allclose assert_almost_equal assert_array_equal assert_array_almost_equal"
    ),
    "{}(1, 1)": "assertNotEqual assertNotAlmostEqual assertLess",
    "{}(2, 1)": "assertLessEqual",
    "{}([1], [2])": "assertListEqual assertSequenceEqual assertCountEqual",
    "{}((1,), (2,))": "assertTupleEqual",
    "{}({{1}}, {{2}})": "assertSetEqual",
    "{}({{1: 1}}, {{1: 2}})": "assertDictEqual",
    '{}("a", "b")': "assertIn assertRegex assertMultiLineEqual",
    '{}("a", "a")': "assertNotIn assertNotRegex",
    "{}(True, False)": "assertIs",
    "{}(True, True)": "assertIsNot",
    "{}(0)": "assertTrue assertIsNone",
    "{}(1)": "assertFalse",
    "{}(None)": "assertIsNotNone",
    "{}(1, str)": "assertIsInstance",
    "{}(1, int)": "assertNotIsInstance",
    '{}("unexpected")': "fail",
    "with {}(ValueError):\n    pass": "assertRaises raises",
    'with {}(ValueError, "a"):\n    pass': "assertRaisesRegex",
    "with {}(UserWarning):\n    pass": "assertWarns warns",
    "with {}():\n    pass": "assertLogs",
    "assert {}(2.0) == 1.0": "approx",
}
# For each assertion, a use of it that fails. `{}` stands for the file's way to call it.
_FAILING_USES = {name: use for use, names in _ASSERTIONS_BY_USE.items() for name in names.split()}


def for_pytest(text: str, name: str) -> Planted | None:
    return _plant(text, name, has_functions=True)


def for_unittest(text: str, name: str) -> Planted | None:
    return _plant(text, name, has_functions=False)


def parse(text: str) -> ast.Module | None:
    """Returns the file's syntax tree, or None if this Python cannot read the file."""
    try:
        with warnings.catch_warnings(action="ignore"):  # of invalid escapes
            return ast.parse(text.removeprefix("\ufeff"))
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        return None


def offset_after_line(text: str, number: int) -> int:
    """Returns the offset at which a line ends. Lines count from 1, as in a syntax tree."""
    ends = [0, *(match.end() for match in re.finditer(r"\r\n|\r|\n", text)), len(text)]
    return ends[min(number, len(ends) - 1)]


def _plant(text: str, name: str, has_functions: bool) -> Planted | None:
    module = parse(text)
    # With either of these, the runner would not load a new test as it is.
    if not module or re.search(r"(?m)^def load_tests\b|^pytestmark\b.*parametrize", text):
        return None
    bodies = _failing_bodies(module)
    names = tuple(f"test_{name}_{number}" for number in range(1, len(bodies) + 1))
    blocks, methods = [], []
    for test, body in zip(names, bodies, strict=True):
        if has_functions and "self." not in body:
            blocks.append(f"def {test}():\n{indent(body, '    ')}\n")
        else:
            methods.append(indent(f"def {test}(self):\n{indent(body, '    ')}\n", "    "))
    if methods:
        blocks.append(f"class Test{name.title()}({_test_case(module)}):\n" + "\n".join(methods))
    code = "\n\n".join(blocks)
    if start := next(filter(_starts_the_tests, module.body), None):
        offset = offset_after_line(text, start.lineno - 1)
        return Planted(insert(text, offset, f"{code}\n\n"), names)
    return Planted(insert(text, len(text), f"\n\n{code}"), names)


def _failing_bodies(module: ast.Module) -> list[str]:
    """Returns a statement that fails for each kind of assertion in the module."""
    known = {"self", *_imported_names(module)}
    bodies = []
    for node in ast.walk(module):
        if isinstance(node, ast.Assert):
            bodies.append(_PLAIN_ASSERT)
        callee = _dotted_name(node.func) if isinstance(node, ast.Call) else ""
        if _is_assertion(callee.split("."), known):
            bodies.append(_FAILING_USES[callee.rpartition(".")[2]].format(callee))
    return list(dict.fromkeys(bodies)) or ["raise AssertionError"]


def _is_assertion(parts: list[str], known: set[str]) -> bool:
    if parts[0] not in known or parts[-1] not in _FAILING_USES:
        return False
    if parts[0] == "self":
        return len(parts) == 2 and bool(re.fullmatch("assert[A-Z].*|fail", parts[1]))
    # The code under test may have a `fail` or an `approx` of its own, which need not fail.
    return parts[-1].startswith("assert_") or parts[0] == "pytest" or parts == ["raises"]


def _dotted_name(node: ast.expr) -> str:
    """Returns the text of a name such as `a.b.c`, or nothing for any other expression."""
    attributes = []
    while isinstance(node, ast.Attribute):
        attributes.append(node.attr)
        node = node.value
    return ".".join([node.id, *reversed(attributes)]) if isinstance(node, ast.Name) else ""


def _imported_names(module: ast.Module) -> set[str]:
    imports = [node for node in module.body if isinstance(node, ast.Import | ast.ImportFrom)]
    return {
        (alias.asname or alias.name).partition(".")[0] for one in imports for alias in one.names
    }


def _test_case(module: ast.Module) -> str:
    """Returns the file's own way to name `TestCase`, or else one that needs no import."""
    imported = _imported_names(module)
    classes = [node for node in module.body if isinstance(node, ast.ClassDef)]
    for base in (_dotted_name(base) for node in classes for base in node.bases):
        if base.rpartition(".")[2] == "TestCase" and base.partition(".")[0] in imported:
            return base
    return '__import__("unittest").TestCase'


def _starts_the_tests(node: ast.stmt) -> bool:
    """Tells whether a top-level statement is a call of `main`, or a guard with such a call."""
    if not isinstance(node, ast.If | ast.Expr | ast.Raise):
        return False
    calls = (_dotted_name(call.func) for call in ast.walk(node) if isinstance(call, ast.Call))
    return any(callee.endswith("main") for callee in calls)
