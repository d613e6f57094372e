"""Registers Shiftboss's search attributes in the engine's namespace."""

import shlex
from datetime import timedelta

from temporalio.api.enums.v1 import IndexedValueType
from temporalio.api.operatorservice.v1 import (
    AddSearchAttributesRequest,
    ListSearchAttributesRequest,
)
from temporalio.client import Client
from temporalio.service import RPCError, RPCStatusCode

from domain.search_attributes import TYPES

_RPC_TIMEOUT = timedelta(seconds=10)
_ENGINE_TYPES = {
    "Keyword": IndexedValueType.INDEXED_VALUE_TYPE_KEYWORD,
    "KeywordList": IndexedValueType.INDEXED_VALUE_TYPE_KEYWORD_LIST,
}
# Temporal Cloud, and a cluster with access control, keep the operator's API to themselves.
_NOT_ALLOWED = (
    RPCStatusCode.PERMISSION_DENIED,
    RPCStatusCode.UNAUTHENTICATED,
    RPCStatusCode.UNIMPLEMENTED,
)


async def register(client: Client) -> str | None:
    """Registers whatever is missing. Returns None if all is there, and otherwise what to do."""
    missing = await _missing(client)
    if not missing:
        return None
    request = AddSearchAttributesRequest(
        namespace=client.namespace,
        search_attributes={name: _ENGINE_TYPES[TYPES[name]] for name in missing},
    )
    refusal = "they exist with another type, so remove them first"
    try:
        await client.operator_service.add_search_attributes(request, timeout=_RPC_TIMEOUT)
    except RPCError as error:  # another worker may just have been quicker
        refusal = error.message
    missing = await _missing(client)
    return _advice(client, missing, refusal) if missing else None


async def _missing(client: Client) -> list[str]:
    """Returns the attributes that the namespace lacks, or has with another type."""
    request = ListSearchAttributesRequest(namespace=client.namespace)
    try:
        listed = await client.operator_service.list_search_attributes(request, timeout=_RPC_TIMEOUT)
    except RPCError as error:
        if error.status not in _NOT_ALLOWED:
            raise
        return [name for name in TYPES if not await _can_search_by(client, name)]
    registered = listed.custom_attributes
    return [name for name, kind in TYPES.items() if registered.get(name) != _ENGINE_TYPES[kind]]


async def _can_search_by(client: Client, name: str) -> bool:
    try:
        await client.count_workflows(f"{name} = 'none'", rpc_timeout=_RPC_TIMEOUT)
    except RPCError as error:
        if error.status not in (RPCStatusCode.INVALID_ARGUMENT, *_NOT_ALLOWED):
            raise
        return False
    return True


def _advice(client: Client, missing: list[str], refusal: str) -> str:
    address = client.service_client.config.target_host
    command = ["temporal", "operator", "search-attribute", "create"]
    command += ["--address", address, "--namespace", client.namespace]
    for name in missing:
        command += ["--name", name, "--type", TYPES[name]]
    return (
        f"The engine did not register the search attributes ({refusal.rstrip('.')}). Tasks run as "
        "usual, but the Temporal UI cannot search them. As an administrator, run:\n"
        f"{shlex.join(command)}\n"
        "On Temporal Cloud, add the same names and types to the namespace there."
    )
