"""How a repo is set up and checked, and the `.shiftboss.toml` that can say so."""

from typing import Annotated

from pydantic import Field

from domain.parsing import lowercase_known_keys, parse
from domain.text import read_toml
from domain.values import Input, NonBlank, OneOrMany, ShellCommand, Text

RECIPE_FILE = ".shiftboss.toml"

Checks = Annotated[Annotated[tuple[ShellCommand, ...], Field(max_length=100)] | None, OneOrMany]


class Recipe(Input):
    """A repo's set-up command, checks and protected paths.

    None means "not said here". An empty list, or an empty `setup`, means "none".
    """

    setup: Text | None = None
    checks: Checks = None
    protected: Annotated[tuple[NonBlank, ...] | None, OneOrMany] = None

    def over(self, weaker: "Recipe") -> "Recipe":
        """Returns this recipe, with whatever it leaves unsaid taken from `weaker`."""
        return Recipe(
            setup=weaker.setup if self.setup is None else self.setup,
            checks=weaker.checks if self.checks is None else self.checks,
            protected=weaker.protected if self.protected is None else self.protected,
        )


def read_recipe(raw: bytes, source: str) -> Recipe:
    """Parses a `.shiftboss.toml`."""
    # A repo is untrusted, so its file never reads the server's environment.
    return parse(Recipe, lowercase_known_keys(Recipe, read_toml(raw, source)), source)
