"""Every public Python name of the last release can still be imported, and called as it was."""

import importlib
import inspect
import json
import re
import subprocess
import sys
from pathlib import Path

import pytest

from compat.names import MODULES, NAMES
from tests.upgrade.list_names import parameters_of

RELEASED = json.loads(Path(__file__).with_name("released_names.json").read_text())


def accepts(function, released):
    """Tells whether the released parameters are all still there, and any new one is optional."""
    # No caller can see the name of `*arguments`.
    released, present = (
        re.sub(r"\*\w+", "*rest", text) for text in (released, parameters_of(function))
    )
    old, _, old_keywords = (part.split() for part in f" {released} ".partition(" * "))
    new, _, new_keywords = (part.split() for part in f" {present} ".partition(" * "))
    in_order = [name.rstrip("=") for name in new[: len(old)]] == [name.rstrip("=") for name in old]
    before, now = {*old, *old_keywords}, {*new, *new_keywords}
    all_kept = all(name in now or f"{name}=" in now for name in before)
    return in_order and all_kept and all(name.endswith("=") or "*" in name for name in now - before)


def broken_members(kind, members):
    fields = {*getattr(kind, "model_fields", ()), *getattr(kind, "__dataclass_fields__", ())}
    for name, parameters in members.items():
        if name not in fields and not hasattr(kind, name):
            yield f"{name} is gone"
        elif parameters is not None and not accepts(getattr(kind, name), parameters):
            yield f"{name} no longer takes ({parameters})"


def broken_names(module_name):
    module = importlib.import_module(module_name)
    for name, released in RELEASED[module_name].items():
        value = getattr(module, name, module)
        if inspect.ismodule(value):
            yield f"{module_name}.{name} is gone"
        elif isinstance(released, dict):
            yield from (f"{module_name}.{name}.{one}" for one in broken_members(value, released))
        elif released is not None and not accepts(value, released):
            yield f"{module_name}.{name} no longer takes ({released})"


@pytest.mark.filterwarnings("ignore:DSA is deprecated")  # at the import of asyncssh
def test_each_released_name_is_in_its_old_module_and_takes_its_old_arguments():
    assert [broken for module in RELEASED for broken in broken_names(module)] == []


@pytest.mark.parametrize(
    ("function", "is_accepted"),
    [
        (lambda a, b=1, c=2: None, True),
        (lambda a, b: None, False),
        (lambda b=1, a=1: None, False),
        (lambda a, renamed=1: None, False),
        (lambda a, b=1, *, c: None, False),
    ],
)
def test_the_check_of_parameters_can_fail(function, is_accepted):
    assert accepts(function, "a b=") == is_accepted


def test_the_table_has_only_released_names():
    assert MODULES.keys() <= RELEASED.keys()
    assert [
        old for old in NAMES if old.rpartition(".")[2] not in RELEASED[old.rpartition(".")[0]]
    ] == []


def test_the_table_is_loaded_only_for_an_old_name_which_gives_the_same_object():
    program = """
import sys, cli.app, worker, api.app
assert "compat" not in sys.modules
from activities.step import Step
from activities.task.context import StageContext
from domain.machine import verbs
from domain.task import Task, model
from domain.task.state_machine import verbs as new_verbs
assert (Step, Task, verbs) == (StageContext, model.Task, new_verbs)
assert not hasattr(model, "Nothing")
"""
    subprocess.run([sys.executable, "-c", program], check=True, cwd=Path(__file__).parents[2])
