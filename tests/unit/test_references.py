"""The manual and the help stay complete."""

from pathlib import Path
from typing import get_args

import pytest
import typer
from pydantic import BaseModel

from cli.app import app
from domain.config import Config

DOCS = Path(__file__).parents[2] / "docs"
COMMON = {"--config", "--data", "--url", "--json"}


def commands(group, prefix=""):
    for name, command in group.commands.items():
        yield from (
            commands(command, f"{name} ")
            if hasattr(command, "commands")
            else [(prefix + name, command)]
        )


def keys(annotation):
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        for name, field in annotation.model_fields.items():
            yield from (field.alias or name, *keys(field.annotation))
    for argument in get_args(annotation):
        yield from keys(argument)


@pytest.mark.parametrize(
    ("name", "command"),
    [pytest.param(*one, id=one[0]) for one in commands(typer.main.get_command(app))],
)
def test_a_command_has_an_example_and_is_in_the_reference_with_each_option(name, command):
    assert f"Example: shiftboss {name}" in command.help
    (row,) = (
        line
        for line in (DOCS / "commands.md").read_text().splitlines()
        if line.startswith((f"| `{name} ", f"| `{name}`"))
    )
    options = {
        max(one.opts, key=len)
        for one in command.params
        if one.opts[0].startswith("-") and not one.hidden
    }
    assert [option for option in options - COMMON if option not in row] == []


def test_every_config_key_is_in_the_manual():
    manual = "".join(page.read_text() for page in DOCS.glob("*.md"))
    spellings = ("`{}`", ".{}`", "{} =", "[{}]", "[{}.", ".{}.")
    assert {
        key for key in keys(Config) if not any(one.format(key) in manual for one in spellings)
    } == set()
