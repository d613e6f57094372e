"""Lists a release's public Python names with their parameters.

Usage, in a checkout of the release: python -m tests.upgrade.list_names > released_names.json
"""

import ast
import dataclasses
import importlib
import inspect
import json
from pathlib import Path

PACKAGES = ("activities", "adapters", "api", "cli", "domain", "workflows")


def parameters_of(function):
    """Writes each parameter as in a signature: `name`, `name=` with a default, `*`, `*rest`."""
    written = []
    for one in inspect.signature(function).parameters.values():
        if one.kind is one.KEYWORD_ONLY and not any(name.startswith("*") for name in written):
            written.append("*")
        stars = {one.VAR_POSITIONAL: "*", one.VAR_KEYWORD: "**"}.get(one.kind, "")
        written.append(stars + one.name + "=" * (one.default is not one.empty))
    return " ".join(written)


def members_of(kind):
    """Maps a class's methods to their parameters, and its fields and properties to None."""
    members = dict.fromkeys(getattr(kind, "model_fields", ()))
    if dataclasses.is_dataclass(kind):
        members |= dict.fromkeys(field.name for field in dataclasses.fields(kind))
    for name in vars(kind):
        if name == "__init__" or not name.startswith(("_", "model_")):
            value = getattr(kind, name)
            members[name] = (
                parameters_of(value) if inspect.isroutine(value) and callable(value) else None
            )
    if getattr(kind, "_is_protocol", False):
        members.pop("__init__", None)
    return {name: value for name, value in members.items() if name == "__init__" or name[0] != "_"}


def names_in(path):
    for node in ast.parse(path.read_text()).body:
        if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef):
            yield node.name
        elif isinstance(node, ast.Assign | ast.AnnAssign):
            targets = node.targets if isinstance(node, ast.Assign) else [node.target]
            found = (one for target in targets for one in ast.walk(target))
            yield from (
                one.id
                for one in found
                if isinstance(getattr(one, "ctx", None), ast.Store) and hasattr(one, "id")
            )


def describe(module, name):
    value = getattr(module, name)
    if inspect.isclass(value) and getattr(value, "__module__", None) == module.__name__:
        return members_of(value)
    return parameters_of(value) if inspect.isfunction(value) else None


def main():
    paths = [path for package in PACKAGES for path in Path(package).rglob("*.py")]
    lines = []
    for path in sorted([*paths, Path("worker.py"), Path("shiftboss.py")]):
        if path.match("migrations/env.py"):  # only Alembic can load it
            continue
        module = importlib.import_module(
            ".".join(path.with_suffix("").parts).removesuffix(".__init__")
        )
        names = [*names_in(path), *getattr(module, "__all__", ())]
        public = {name: describe(module, name) for name in names if not name.startswith("_")}
        lines.append(f"{json.dumps(module.__name__)}: {json.dumps(public)}")
    print("{\n" + ",\n".join(lines) + "\n}")


if __name__ == "__main__":
    main()
