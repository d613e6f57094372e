"""Makes a plain script fail, where it is a test that no known runner runs.

The failure comes at the end, after the script's own work. If the script can exit by itself, the end
may never be reached, so then the failure comes right after its imports.
"""

import ast
import re

from domain.receipts.failing_tests import javascript, python
from domain.receipts.failing_tests.planted import Planted, insert

_SHEBANG = re.compile(r"(?:#!.*\n?)?")
_REQUIRE = re.compile(r"(?m)^(?:(?:const|let|var|\}).*= *)?require\(.*\)[.\w]*;?[ \t\r]*$\n?")
_SOURCE = re.compile(r"(?m)^(?:source|\.) .*(?<![\\{(|&])$\n?")


def by_shebang(text: str, name: str) -> Planted | None:
    """Plants a failure in the language that the script's first line names, if that is known."""
    interpreter = re.match(r"#!.*\b(python|node|sh|bash|dash|zsh)[\d.]*\b", text)
    if not interpreter:
        return None
    if interpreter[1] == "python":
        return for_python(text, name)
    if interpreter[1] == "node":
        return for_javascript(text, name)
    return for_shell(text, name)


def for_python(text: str, name: str) -> Planted | None:
    module = python.parse(text)
    if not module:
        return None
    uses_assert = any(isinstance(node, ast.Assert) for node in ast.walk(module))
    failure = 'assert len("a") == 2' if uses_assert else "raise AssertionError"
    offset = len(text)
    if re.search(r"exit\(|\bquit\(|\bSystemExit\b|\.main\(", text):
        imports = [node for node in module.body if isinstance(node, ast.Import | ast.ImportFrom)]
        offset = python.offset_after_line(text, imports[-1].end_lineno or 0) if imports else 0
    offset = max(offset, _after_shebang(text))
    return Planted(insert(text, offset, f'print("{name}", flush=True)\n{failure}\n'), ())


def for_javascript(text: str, name: str) -> Planted:
    statements = javascript.failing_statements(text)
    assertions = [one for one in statements if not one.startswith(("await ", "expect("))]
    # The script fails only if each kind of assertion still throws.
    *others, failure = assertions or ["throw new Error('unexpected')"]
    for assertion in others:
        failure = f"try {{ {assertion}; }} catch (error) {{ {failure}; }}"
    offset = len(text)
    if "process.exit(" in text:  # `import` runs first wherever it stands
        offset = _after_last(_REQUIRE, text)
    return Planted(insert(text, offset, f"console.log('{name}');\n{failure};\n"), ())


def for_shell(text: str, name: str) -> Planted:
    # A function from a sourced file, such as `finish`, can exit too.
    may_exit = re.search(r"\b(exit|exec)\b", text) or _SOURCE.search(text)
    offset = _after_last(_SOURCE, text) if may_exit else len(text)
    return Planted(insert(text, offset, f"echo {name}\nexit 1\n"), ())


def _after_last(line: re.Pattern[str], text: str) -> int:
    return max([_after_shebang(text), *(match.end() for match in line.finditer(text))])


def _after_shebang(text: str) -> int:
    shebang = _SHEBANG.match(text)
    return shebang.end() if shebang else 0
