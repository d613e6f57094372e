"""The base classes of every model, and the field types that models share."""

from pathlib import PurePosixPath
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from domain import unknown_fields


class Value(BaseModel):
    """An immutable model that is stored and sent as JSON.

    Older and newer releases share a store. So a new field needs a default, and a document that is
    read with `model_validate_json`, changed with `but` and written with `model_dump_json` keeps
    the fields that this release does not know. No other way of reading or writing carries them.
    """

    # Validators are built on first use, for a quicker start.
    model_config = ConfigDict(frozen=True, defer_build=True)

    def but(self, **changes: Any) -> Self:
        """Returns a copy with some fields changed. The names are checked, the values are not."""
        for name in changes:
            if name not in self.__pydantic_fields__:
                raise TypeError(f"{type(self).__name__} has no field `{name}`.")
        copy = self.model_copy(update=changes)
        for name in copy.__dict__.keys() - self.__pydantic_fields__.keys():
            if not name.startswith("_"):  # a cached property, which the change may have outdated
                del copy.__dict__[name]
        return copy

    @classmethod
    def model_validate_json(cls, json_data: str | bytes | bytearray, **options: Any) -> Self:
        """Reads a stored document, and remembers its unknown fields, even those of an `Input` part.

        An `Input` that is read by itself still refuses them.
        """
        if options or "extra" in cls.model_config:
            return super().model_validate_json(json_data, **options)
        try:
            # Nearly every document has no unknown field, and is read in this one pass.
            return super().model_validate_json(json_data, extra="forbid")
        except ValidationError:
            pass  # any other fault is raised again below
        value = super().model_validate_json(json_data, extra="ignore")
        unknown_fields.remember(value, json_data)
        return value

    def model_dump_json(self, **options: Any) -> str:
        """Returns the document to store, with the unknown fields that it had when it was read."""
        document = super().model_dump_json(**options)
        return document if options else unknown_fields.restore(self, document)


class Input(Value):
    """A model that a person writes, so an unknown key is a mistake worth reporting."""

    model_config = ConfigDict(extra="forbid")


def _check_storable(text: str) -> str:
    if "\0" in text:
        raise ValueError("must not contain a NUL character")
    try:
        text.encode()
    except UnicodeEncodeError:
        raise ValueError("is not valid Unicode") from None
    return text


def _check_not_blank(text: str) -> str:
    if not text.strip():
        raise ValueError("must not be empty")
    return text


def _check_one_line(text: str) -> str:
    if not text.isprintable():
        raise ValueError("must be one line, without control characters")
    return text


def _check_inside_repo(text: str) -> str:
    path = PurePosixPath(text)
    if path.is_absolute() or not path.parts or {"..", ".git"} & set(path.parts):
        raise ValueError("must be a relative path inside the repo")
    return str(path)


def starting_with(*prefixes: str) -> AfterValidator:
    """Returns a validator that requires a string to start with one of the prefixes."""

    def check(text: str) -> str:
        if not text.startswith(prefixes):
            raise ValueError(f"must start with {' or '.join(prefixes)}")
        return text

    return AfterValidator(check)


# Accepts a choice in any case, by lower-casing it.
AnyCase = BeforeValidator(lambda value: value.lower() if isinstance(value, str) else value)
# Accepts a single string in place of a list.
OneOrMany = BeforeValidator(lambda value: [value] if isinstance(value, str) else value)

_Storable = AfterValidator(_check_storable)
_NotBlank = AfterValidator(_check_not_blank)
_OneLine = AfterValidator(_check_one_line)

Text = Annotated[str, _Storable]  # any string that a database can hold
NonBlank = Annotated[Text, _NotBlank]
Name = Annotated[str, Field(max_length=200), _NotBlank, _OneLine]
Line = Annotated[str, Field(max_length=4096), _NotBlank, _OneLine]
RepoPath = Annotated[NonBlank, AfterValidator(_check_inside_repo)]
# One argument of a process holds 128 KiB at most.
ShellCommand = Annotated[str, Field(max_length=30_000), _Storable, _NotBlank]
Seconds = Annotated[float, Field(gt=0, le=365 * 86400, strict=True)]
