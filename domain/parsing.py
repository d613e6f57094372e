"""Turns what people wrote into models, with errors that name the field and the likely typo."""

import difflib
from collections.abc import Iterable, Sequence
from types import NoneType, UnionType
from typing import Annotated, Any, TypeVar, Union, get_args, get_origin

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from domain.errors import BadInput

M = TypeVar("M", bound=BaseModel)


def parse(model: type[M], data: object, source: str) -> M:
    """Validates data as a model, or raises `BadInput` with `source` and the first problem."""
    try:
        return model.model_validate(data)
    except ValidationError as error:
        # A misspelt key also shows as a missing one; the misspelling is the better clue.
        problems = sorted(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
        raise BadInput(f"{source}: {_describe(model, problems[0])}") from None


def suggest(name: str, known: Iterable[str]) -> str:
    """Returns a sentence that offers the nearest known name, or else lists all known names."""
    names = sorted(known)
    if nearest := difflib.get_close_matches(name.lower(), names, n=1):
        return f"Did you mean `{nearest[0]}`?"
    return f"Choose from: {', '.join(names)}." if names else "None is configured."


def lowercase_known_keys(annotation: Any, data: Any) -> Any:
    """Lower-cases the keys that the model knows, and leaves alone the names that people chose."""
    if not isinstance(data, dict):
        return data
    fields = _fields(annotation)
    folded = {}
    for key, value in data.items():
        lowered = key.lower()
        name = lowered if lowered in fields and lowered not in data else key
        folded[name] = lowercase_known_keys(_type_under(annotation, name), value)
    return folded


def _describe(model: type[BaseModel], problem: ErrorDetails) -> str:
    """Rewords one of pydantic's errors as a sentence for the person who wrote the data."""
    where = ".".join(map(str, problem["loc"]))
    match problem["type"]:
        case "extra_forbidden":
            *parents, key = problem["loc"]
            return f"unknown key `{where}`. {suggest(str(key), _keys_at(model, parents))}"
        case "missing":
            return f"`{where}` is required."
        case "model_type" | "dict_type":
            subject = f"`{where}`" if where else "it"
            return f"{subject} must be an object with named keys."
        case "tuple_type":
            return f"`{where}` must be a list."
    reason = problem["msg"]
    for prefix in ("Value error, ", "Input ", "String "):
        reason = reason.removeprefix(prefix)
    full_stop = "" if reason.endswith((".", "?")) else "."
    if not where:
        return reason + full_stop
    return f"`{where}` {reason[0].lower()}{reason[1:]}{full_stop}"


def _keys_at(annotation: Any, path: Sequence[str | int]) -> Iterable[str]:
    """Returns the keys that are allowed at a path inside a model."""
    for key in path:
        annotation = _type_under(annotation, str(key))
    return _fields(annotation)


def _fields(annotation: Any) -> dict[str, Any]:
    """Returns a model's field types by key. A type that is no model has none."""
    model = _bare_type(annotation)
    if not (isinstance(model, type) and issubclass(model, BaseModel)):
        return {}
    return {field.alias or name: field.annotation for name, field in model.model_fields.items()}


def _type_under(annotation: Any, key: str) -> Any:
    """Returns the type of the value under `key` in a dict, a list or a model."""
    container = _bare_type(annotation)
    if get_origin(container) is dict:
        return get_args(container)[1]
    if get_origin(container) in (tuple, list):
        return get_args(container)[0]
    return _fields(container).get(key)


def _bare_type(annotation: Any) -> Any:
    """Returns a type without `Annotated` and `| None`. Of a union, it returns the first member."""
    while get_origin(annotation) in (Annotated, Union, UnionType):
        annotation = next(part for part in get_args(annotation) if part is not NoneType)
    return annotation
