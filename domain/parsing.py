"""Turns what people wrote into models, with errors that name the field and the likely slip."""

import difflib
from collections.abc import Iterable, Sequence
from typing import Any, TypeVar, get_args, get_origin

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from domain.errors import BadInput

M = TypeVar("M", bound=BaseModel)


def parse(model: type[M], data: object, source: str) -> M:
    try:
        return model.model_validate(data)
    except ValidationError as error:
        # A misspelt key also shows as a missing one; the misspelling is the better clue.
        problems = sorted(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
        raise BadInput(f"{source}: {_describe(model, problems[0])}") from None


def suggest(name: str, known: Iterable[str]) -> str:
    names = sorted(known)
    if nearest := difflib.get_close_matches(name.lower(), names, n=1):
        return f"Did you mean `{nearest[0]}`?"
    return f"Choose from: {', '.join(names)}." if names else "None is configured."


def fold_keys(annotation: Any, data: Any) -> Any:
    """Lower-cases the keys that the model knows, and leaves alone the names that people chose."""
    if not isinstance(data, dict):
        return data
    fields = _fields(annotation)
    folded = {}
    for key, value in data.items():
        name = key.lower() if key.lower() in fields and key.lower() not in data else key
        folded[name] = fold_keys(_member(annotation, name), value)
    return folded


def _describe(model: type[BaseModel], problem: ErrorDetails) -> str:
    where = ".".join(map(str, problem["loc"]))
    match problem["type"]:
        case "extra_forbidden":
            *parents, key = problem["loc"]
            return f"unknown key `{where}`. {suggest(str(key), _keys_at(model, parents))}"
        case "missing":
            return f"`{where}` is required."
        case "model_type" | "dict_type":
            return f"{f'`{where}`' if where else 'it'} must be an object with named keys."
        case "tuple_type":
            return f"`{where}` must be a list."
    reason = (
        problem["msg"].removeprefix("Value error, ").removeprefix("Input ").removeprefix("String ")
    )
    stop = "" if reason.endswith((".", "?")) else "."
    return f"`{where}` {reason[0].lower()}{reason[1:]}{stop}" if where else reason + stop


def _keys_at(annotation: Any, path: Sequence[str | int]) -> Iterable[str]:
    for key in path:
        annotation = _member(annotation, str(key))
    return _fields(annotation)


def _fields(annotation: Any) -> dict[str, Any]:
    if get_origin(annotation) is dict:
        return {}
    for option in get_args(annotation) or (annotation,):
        if isinstance(option, type) and issubclass(option, BaseModel):
            return {
                field.alias or name: field.annotation for name, field in option.model_fields.items()
            }
    return {}


def _member(annotation: Any, key: str) -> Any:
    return (
        get_args(annotation)[1] if get_origin(annotation) is dict else _fields(annotation).get(key)
    )
