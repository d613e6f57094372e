"""Turns the config file into a validated Config, with the environment and paths filled in."""

import contextlib
import os
from collections.abc import Callable, Collection
from pathlib import Path
from typing import TypeVar

from adapters.config_file import KEY_VARIABLE, ConfigFile
from adapters.forges import registry as forges
from adapters.harnesses.registry import HARNESSES
from adapters.sandbox.bubblewrap import Sandbox
from adapters.tools import toolbox
from domain.config import Config, Orchestrator, Pipeline, is_path
from domain.errors import BadInput
from domain.llm.known_providers import with_known_providers
from domain.parsing import fold_keys, parse, suggest
from domain.text import expand, variables_in
from domain.values import Value

T = TypeVar("T", bound=Value)

SANDBOX_VARIABLE = "SHIFTBOSS_SANDBOX"


def load(file: ConfigFile) -> Config:
    source = str(file.path)
    written = fold_keys(Config, expand(file.read(), os.environ, source))
    config = parse(Config, with_known_providers(written, os.environ), source)
    _check_kinds(config, source)
    config = config.given_by_environment(
        os.environ.get(name, "") for name in variables_in(str(file.read()))
    )
    if (
        sandbox := os.environ.get(SANDBOX_VARIABLE)
    ) and "sandbox" not in config.orchestrator.model_fields_set:
        chosen = parse(Orchestrator, {"sandbox": sandbox}, SANDBOX_VARIABLE).sandbox
        config = config.but(orchestrator=config.orchestrator.but(sandbox=chosen))
    folder = file.path.parent if file.path else Path.cwd()

    default_repo = config.orchestrator.default_repo
    if default_repo and default_repo not in config.repos:
        default_repo = locate(default_repo, folder)
    api_key = config.orchestrator.api_key or os.environ.get(KEY_VARIABLE) or None
    shown = tuple(
        os.path.abspath(folder / os.path.expanduser(path))
        for path in config.orchestrator.sandbox_paths
    )
    binary = config.engine.binary
    store_url = config.store.url
    if store_url and store_url.startswith("sqlite:///"):
        store_url = f"sqlite:///{folder / store_url.removeprefix('sqlite:///')}"
    return config.but(
        orchestrator=config.orchestrator.but(
            default_repo=default_repo, api_key=api_key, sandbox_paths=shown
        ),
        engine=_with_files(config.engine, folder, "ca_file", "cert_file", "key_file").but(
            binary=binary and _program(binary, folder)
        ),
        store=config.store.but(url=store_url),
        repos={name: repo.but(url=locate(repo.url, folder)) for name, repo in config.repos.items()},
        hosts={
            name: _with_files(host, folder, "key", "known_hosts")
            for name, host in config.hosts.items()
        },
        agents={
            name: agent.but(command=_command(agent.command, folder))
            for name, agent in config.agents.items()
        },
        tools={
            name: tool.but(command=_command(tool.command, folder))
            for name, tool in config.tools.items()
        },
        pipelines={
            name: _pipeline(pipeline, config, folder) for name, pipeline in config.pipelines.items()
        },
    )


def follow(file: ConfigFile, config: Config) -> Callable[[], Config]:
    """Gives the config as its file now has it, or as it last was when that made sense."""

    def latest() -> Config:
        nonlocal file, config
        with contextlib.suppress(BadInput):
            if file.path and (now := ConfigFile.at(file.path)) != file:
                file = now
                config = load(now)
        return config

    return latest


def notices(config: Config, sandbox: Sandbox) -> list[str]:
    """What a person should know when a server starts."""
    notices = []
    if model := config.models.get("default"):
        notices.append(f"The default model is {model.name}, from the provider `{model.provider}`.")
    if not sandbox.program:
        notices.append(
            f"There is no sandbox ({sandbox.why_none}): agents, set-up and checks can reach what you can."
        )
    if not config.orchestrator.api_key:
        notices.append(
            "Shiftboss has no `api_key` of its own: any local process, an agent too, can operate it."
        )
    return notices


def locate(url: str, folder: Path) -> str:
    return os.path.realpath(folder / os.path.expanduser(url)) if is_path(url) else url


def _check_kinds(config: Config, source: str) -> None:
    tables: list[tuple[str, str, Collection[str]]] = [
        ("agents", "harness", ["builtin", *HARNESSES]),
        ("forges", "kind", forges.KINDS),
        ("tools", "kind", toolbox.KINDS),
    ]
    for table, key, known in tables:
        for name, entry in getattr(config, table).items():
            if (kind := getattr(entry, key)) not in known:
                raise BadInput(
                    f"{source}: `{table}.{name}.{key}` cannot be `{kind}`. {suggest(kind, known)}"
                )


def _with_files(table: T, folder: Path, *keys: str) -> T:
    return table.but(
        **{
            key: str(folder / os.path.expanduser(path))
            for key in keys
            if (path := getattr(table, key))
        }
    )


def _pipeline(pipeline: Pipeline, config: Config, folder: Path) -> Pipeline:
    paths = {
        name: step.repo
        for name, step in pipeline.steps.items()
        if step.repo and step.repo not in config.repos
    }
    located = {
        name: pipeline.steps[name].but(repo=locate(path, folder)) for name, path in paths.items()
    }
    return pipeline.but(steps=pipeline.steps | located)


def _command(command: tuple[str, ...], folder: Path) -> tuple[str, ...]:
    if not command:
        return command
    program, *arguments = command
    # An agent runs inside its clone, where `python ./agent.py` would not find a script beside the config.
    arguments = [
        _program(argument, folder)
        if argument.startswith(("./", "../")) and (folder / argument).is_file()
        else argument
        for argument in arguments
    ]
    return _program(program, folder), *arguments


def _program(name: str, folder: Path) -> str:
    # Links stay unresolved: a virtual environment's python is one.
    return os.path.abspath(folder / os.path.expanduser(name)) if "/" in name else name
