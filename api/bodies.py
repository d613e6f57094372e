"""Reads request bodies within the limits, whatever content type a client declares."""

import json
import zlib
from collections.abc import AsyncIterator
from typing import Any, TypeVar

from fastapi import Request
from pydantic import BaseModel

from domain.config import Limits
from domain.errors import Malformed, TooLarge
from domain.parsing import parse

M = TypeVar("M", bound=BaseModel)

_CHUNK = 1 << 20


async def stream_body(request: Request, limits: Limits, limit_name: str) -> AsyncIterator[bytes]:
    """The limit counts bytes after decompression."""
    limit: int = getattr(limits, limit_name)
    gzipped = request.headers.get("content-encoding", "").lower() in ("gzip", "x-gzip")
    declared, total = int(request.headers.get("content-length") or 0), 0
    async for chunk in _gunzip(request.stream()) if gzipped else request.stream():
        first, total = not total, total + len(chunk)
        if chunk and (first or total <= limit):  # a push's first chunk says how to word its refusal
            yield chunk
        if max(total, declared) > limit:
            raise TooLarge(
                f"The request is over the limit of {limit:,} bytes (`limits.{limit_name}`)."
            )


async def read_json(request: Request, limits: Limits, limit_name: str = "json_body_bytes") -> Any:
    return parse_json(
        b"".join([chunk async for chunk in stream_body(request, limits, limit_name)]), limits
    )


def parse_json(raw: bytes, limits: Limits) -> Any:
    """An empty body reads as an empty object."""
    too_deep = Malformed(
        f"The JSON is nested deeper than the limit of {limits.json_depth} (`limits.json_depth`)."
    )
    try:
        value = json.loads(raw, parse_constant=_no_constant) if raw.strip() else {}
    except RecursionError:
        raise too_deep from None
    except ValueError as error:
        raise Malformed(f"The body is not valid JSON: {error}.") from None
    level = [value]
    for _ in range(limits.json_depth):
        children = (
            one.values() if type(one) is dict else one for one in level if type(one) in (dict, list)
        )
        if not (
            level := [child for group in children for child in group if type(child) in (dict, list)]
        ):
            return value
    raise too_deep


async def read_model(request: Request, limits: Limits, model: type[M]) -> M:
    return parse(model, await read_json(request, limits), "The request")


def documented(model: type[BaseModel], required: bool = True) -> dict[str, Any]:
    """The OpenAPI entry for a body that `read_model` reads."""
    return {
        "requestBody": {
            "required": required,
            "content": {"application/json": {"schema": inline_schema(model)}},
        }
    }


def inline_schema(model: type[BaseModel]) -> Any:
    schema = model.model_json_schema()
    definitions = schema.pop("$defs", {})

    def inline(node: Any) -> Any:
        if isinstance(node, dict):
            if "$ref" in node:
                return inline(definitions[node["$ref"].rpartition("/")[2]])
            return {key: inline(value) for key, value in node.items()}
        return [inline(item) for item in node] if isinstance(node, list) else node

    return inline(schema)


async def _gunzip(chunks: AsyncIterator[bytes]) -> AsyncIterator[bytes]:
    inflater = zlib.decompressobj(wbits=31)
    try:
        async for chunk in chunks:
            while chunk:
                yield inflater.decompress(chunk, _CHUNK)
                chunk = inflater.unconsumed_tail
        yield inflater.flush()
    except zlib.error as error:
        raise Malformed(f"The body is not valid gzip: {error}.") from None


def _no_constant(name: str) -> None:
    raise ValueError(f"{name} is not a JSON value")
