"""The base of every model, and the field types that they share."""

from pathlib import PurePosixPath
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field


class Value(BaseModel):
    """Stored and sent as JSON, so a new field needs a default."""

    model_config = ConfigDict(
        frozen=True, defer_build=True
    )  # built on first use, for a quicker start

    def but(self, **changes: Any) -> Self:
        return self.model_copy(update=changes)


class Input(Value):
    """Written by a person, so an unknown key is a mistake worth reporting."""

    model_config = ConfigDict(extra="forbid")


def _storable(text: str) -> str:
    if "\0" in text:
        raise ValueError("must not contain a NUL character")
    try:
        text.encode()
    except UnicodeEncodeError:
        raise ValueError("is not valid Unicode") from None
    return text


def _filled(text: str) -> str:
    if not text.strip():
        raise ValueError("must not be empty")
    return text


def _one_line(text: str) -> str:
    if not text.isprintable():
        raise ValueError("must be one line, without control characters")
    return text


def _inside_repo(text: str) -> str:
    path = PurePosixPath(text)
    if path.is_absolute() or not path.parts or {"..", ".git"} & set(path.parts):
        raise ValueError("must be a relative path inside the repo")
    return str(path)


def starting_with(*prefixes: str) -> AfterValidator:
    def check(text: str) -> str:
        if not text.startswith(prefixes):
            raise ValueError(f"must start with {' or '.join(prefixes)}")
        return text

    return AfterValidator(check)


AnyCase = BeforeValidator(lambda value: value.lower() if isinstance(value, str) else value)
OneOrMany = BeforeValidator(lambda value: [value] if isinstance(value, str) else value)

Text = Annotated[str, AfterValidator(_storable)]
Filled = Annotated[Text, AfterValidator(_filled)]
Name = Annotated[str, Field(max_length=200), AfterValidator(_filled), AfterValidator(_one_line)]
Line = Annotated[str, Field(max_length=4096), AfterValidator(_filled), AfterValidator(_one_line)]
RepoPath = Annotated[Filled, AfterValidator(_inside_repo)]
# One argument of a process holds 128 KiB at most.
ShellCommand = Annotated[
    str, Field(max_length=30_000), AfterValidator(_storable), AfterValidator(_filled)
]
Seconds = Annotated[float, Field(gt=0, le=365 * 86400, strict=True)]
