"""The kinds of value that several tables of the config have."""

from typing import Annotated, Literal

from pydantic import AfterValidator, BeforeValidator, Field, StringConstraints

from domain.values import AnyCase, Filled, Name, Text, starting_with

Count = Annotated[int, Field(ge=1)]
Amount = Annotated[float, Field(ge=0, le=1e9)]
TextOrNumber = Annotated[
    Text, BeforeValidator(lambda value: str(value) if type(value) is int else value)
]
Environment = dict[Annotated[str, StringConstraints(pattern=r"^[^=\x00]+$")], TextOrNumber]
HttpUrl = Annotated[Name, starting_with("http://", "https://")]
SandboxChoice = Annotated[Literal["auto", "bubblewrap", "none"], AnyCase]


def _fit_for_a_header(key: str) -> str:
    if not (key.strip().isascii() and key.strip().isprintable()):
        raise ValueError("has a character that no key has")
    return key.strip()


Key = Annotated[str, AfterValidator(_fit_for_a_header)]
HeaderName = Annotated[str, StringConstraints(pattern=r"^[A-Za-z0-9!#$%&'*+.^_`|~-]+$")]
Secret = Annotated[Filled, AfterValidator(_fit_for_a_header)]
Kind = Annotated[
    Name, AnyCase
]  # a key of one of the adapters' tables, which is checked when the config is loaded
