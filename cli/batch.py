"""`run --file`: many tasks under one label."""

import json
import os
import secrets
import time
from collections.abc import Iterator
from pathlib import Path

import typer

from adapters.config_file import ConfigFile
from adapters.terminal import print_json, say
from cli import options, render, task_defaults
from cli.background import connect
from cli.client import Client, Json
from domain.errors import BadInput
from domain.text import decode


def run(
    file: Path,
    common: Json,
    place: Json,
    agents: list[str],
    detach: bool,
    as_json: bool,
    config: Path | None,
    data: Path | None,
    url: str | None,
) -> None:
    own_label = (
        f"batch-{secrets.token_hex(3)}"  # a label that the user gave may be on other tasks too
    )
    label = (common["labels"] or [own_label])[0]
    lines, tasks = dict(_read(file)), {}
    ids = {line["id"] for line in lines.values() if isinstance(line.get("id"), str)}
    common |= task_defaults.search_path(url)
    for name, line in lines.items():
        labels = [*(common["labels"] or ()), own_label, *_listed(line, "labels", name)]
        task = common | _place_of(line, place, file, config) | {"labels": labels}
        for agent in dict.fromkeys(
            agents if len(agents) > 1 else [line.get("agent") or next(iter(agents), None)]
        ):
            own = _for_one_of_several(task, ids, f"-{agent}", name) if len(agents) > 1 else task
            tasks[f"{name} ({agent})" if len(agents) > 1 else name] = own | {"agent": agent}

    client = connect(config, data, url)
    made = client.post("batches", {"tasks": tasks})["tasks"]
    say(f"Queued {len(made)} task{'s' * (len(made) != 1)} with the label {label}.")
    if detach:
        return print_json({"label": label, "tasks": made}) if as_json else print(label)
    scores = _follow(client, own_label)
    if as_json:
        print_json({"label": label, "tasks": made, "agents": scores})
    else:
        print(f"{render.comparison(scores)}\n\nEach task: shiftboss ls --label {own_label}")
    raise typer.Exit(any(score["succeeded"] < score["tasks"] for score in scores.values()))


def _read(file: Path) -> Iterator[tuple[str, Json]]:
    try:
        text = (
            options.text_or_stdin("-") if str(file) == "-" else decode(file.read_bytes(), str(file))
        )
    except OSError as error:
        raise BadInput(f"Cannot read {file}: {error.strerror}.") from None
    if not text.strip():
        raise BadInput(f"{file} has no task.")
    for number, line in (
        (number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip()
    ):
        name = f"{file.name[-100:]}, line {number}"
        try:
            task = json.loads(line, parse_constant=_refuse)
        except (ValueError, RecursionError) as error:
            raise BadInput(
                f"{name} is not JSON: {getattr(error, 'msg', error)}. Each line is one task."
            ) from None
        if not isinstance(task, dict | str):
            raise BadInput(
                f'{name} must be a prompt in quotes, or an object such as {{"prompt": "..."}}.'
            )
        yield (
            name,
            {"prompt": task}
            if isinstance(task, str)
            else {key.lower(): value for key, value in task.items()},
        )


def _refuse(constant: str) -> None:
    raise ValueError(f"{constant} is not a number")


def _place_of(line: Json, place: Json, file: Path, config: Path | None) -> Json:
    """A line that names its own repo or base does not start from this checkout's commit."""
    if isinstance(repo := line.get("repo"), str):
        is_path = ":" not in repo.partition("/")[0] and not ConfigFile.at(config).names_repo(repo)
        path = file.parent / os.path.expanduser(repo)
        return line | {"repo": os.path.abspath(path) if is_path and path.exists() else repo}
    return place | ({"base_commit": None, "repo_file": None} if "base" in line else {}) | line


def _for_one_of_several(task: Json, ids: set[str], suffix: str, name: str) -> Json:
    """Each agent's copy has ids of its own, and depends on the same agent's tasks."""
    needed = [
        f"{one}{suffix}" if str(one) in ids else one for one in _listed(task, "depends_on", name)
    ]
    return (
        task
        | {"depends_on": needed}
        | ({"id": task["id"] + suffix} if isinstance(task.get("id"), str) else {})
    )


def _listed(task: Json, key: str, name: str) -> list[object]:
    if not isinstance(value := task.get(key) or [], list):
        raise BadInput(f"{name}: `{key}` must be a list.")
    return value


def _follow(client: Client, label: str) -> Json:
    shown = None
    try:
        for report in client.poll("usage", label=label, by="agent"):
            tasks, settled, verified = (
                sum(one[key] for one in report["agents"].values())
                for key in ("tasks", "settled", "verified")
            )
            if shown != (shown := settled):
                say(f"· {settled} of {tasks} done, {verified} verified", "dim")
            if settled == tasks:
                break
            time.sleep(1)
    except KeyboardInterrupt:
        say(f"\nDetached. The tasks go on: shiftboss ls --label {label}")
        raise typer.Exit(130) from None
    return dict(report["agents"])
