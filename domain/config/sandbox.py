"""The sandbox's keys, which `[orchestrator]` and `[repos.NAME]` both have."""

from typing import Annotated, Self

from pydantic import BeforeValidator, Field, PlainValidator, model_validator

from domain.parsing import suggest
from domain.sandbox.allow_list import HOST_NAME, NAMED_SETS
from domain.sandbox.confinement import HOST, NONE, OPEN, Confinement
from domain.values import Input

# `${NAME}` gives a number as text. Being strict otherwise keeps `true` from passing for 1.
_FromText = BeforeValidator(lambda value: int(value) if str(value).isdecimal() else value)
_Port = Annotated[int, Field(ge=1, le=65535, strict=True), _FromText]
_Processes = Annotated[int, Field(ge=1, le=2**22, strict=True), _FromText]
_Mebibytes = Annotated[int, Field(ge=1, le=2**32, strict=True), _FromText]


def _check_network(value: object) -> str | tuple[str, ...] | None:
    if value is None:
        return None
    if isinstance(value, str) and value.lower() in (OPEN, HOST, NONE):
        return value.lower()
    if isinstance(value, list | tuple) and all(isinstance(entry, str) for entry in value):
        return tuple(_check_entry(entry.lower().removesuffix(".")) for entry in value)
    raise ValueError('must be "open", "host", "none", or a list such as ["pypi", "example.com"]')


def _check_entry(entry: str) -> str:
    """Checks an entry of an allow-list. A name with no dot can only be a named set."""
    name = entry.removeprefix("*.")
    if not HOST_NAME.fullmatch(name):
        raise ValueError(
            f"has `{entry}`, which is not like `example.com` or `*.example.com`. "
            "Leave out any scheme, port and path"
        )
    if entry not in NAMED_SETS and "." not in entry and ":" not in entry:
        raise ValueError(f"has `{entry}`, which is no set of hosts. {suggest(entry, NAMED_SETS)}")
    return entry


class SandboxSettings(Input):
    """The network and the limits of each process tree. None stands for a key that is not set."""

    network: Annotated[str | tuple[str, ...] | None, PlainValidator(_check_network)] = None
    host_ports: tuple[_Port, ...] | None = None
    memory_mb: _Mebibytes | None = None
    max_processes: _Processes | None = None
    disk_mb: _Mebibytes | None = None

    @model_validator(mode="after")
    def _ports_need_a_network(self) -> Self:
        if self.network == HOST and self.host_ports is not None:
            raise ValueError('has `host_ports`, but with network = "host" every port is reached')
        return self

    @property
    def confinement(self) -> Confinement:
        """These keys alone, in the form that every host can read."""
        return Confinement(**{key: getattr(self, key) for key in SandboxSettings.model_fields})
