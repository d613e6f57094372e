"""Carries the fields that a newer release stored through a read and a write by this release.

Each part of a document holds its own unknown fields, so they move with the part and go when the
part is replaced. They sit in the part's `__dict__`, under a key that starts with an underscore.
Pydantic copies such a key with the model, but leaves it out of `dict(model)`, comparisons, schemas
and every serializer. So only `restore` can write the fields out again.
"""

from collections.abc import Iterator
from typing import Any

from pydantic import BaseModel
from pydantic_core import from_json, to_json

_FIELDS_OF_PART = "_unknown_fields"
# Only the outermost model is marked, so an API view that shares a part with it restores nothing.
_DOCUMENT_MARK = "_was_read_with_unknown_fields"


def remember(model: BaseModel, document: str | bytes | bytearray) -> None:
    """Attaches the unknown fields of a JSON document to the model that was just read from it."""
    for part, stored in _parts(model, from_json(document)):
        known = _known_keys(type(part))
        if unknown := {key: value for key, value in stored.items() if key not in known}:
            part.__dict__[_FIELDS_OF_PART] = unknown
    model.__dict__[_DOCUMENT_MARK] = True


def restore(model: BaseModel, document: str) -> str:
    """Returns the model's JSON document with the remembered fields put back, at every depth."""
    if _DOCUMENT_MARK not in model.__dict__:
        return document
    data = from_json(document)
    for part, stored in _parts(model, data):
        stored.update(part.__dict__.get(_FIELDS_OF_PART, {}))
    return to_json(data).decode()


def _parts(value: object, data: object) -> Iterator[tuple[BaseModel, dict[str, Any]]]:
    """Walks a value beside its JSON data, and yields each model with the object that stores it."""
    if isinstance(value, BaseModel) and isinstance(data, dict):
        yield value, data
        for name in type(value).model_fields:
            yield from _parts(getattr(value, name), data.get(name))
    elif isinstance(value, dict) and isinstance(data, dict):
        for key, item in value.items():
            yield from _parts(item, data.get(key))
    elif isinstance(value, tuple | list) and isinstance(data, list):
        for item, stored_item in zip(value, data, strict=False):
            yield from _parts(item, stored_item)


def _known_keys(model: type[BaseModel]) -> set[str]:
    aliases = [field.alias for field in model.model_fields.values() if field.alias]
    return {*model.model_fields, *model.model_computed_fields, *aliases}
