"""Starts a turn of an agent that runs as a process: its briefing, its environment and the folders that it keeps."""

import os
from pathlib import Path

from activities import gateway
from activities.step import UNCOLLECTED, Step
from adapters.data_folder import read_record
from adapters.files import remove
from adapters.harnesses.harness import Login, Start, Turn
from adapters.harnesses.table import HARNESSES
from adapters.sandbox.bubblewrap import Access
from adapters.supervisor.job import Exit
from adapters.waiting import in_thread
from adapters.workspace import kept_folder
from domain.briefing import Briefing
from domain.config import NO_MODEL, Model
from domain.errors import BadInput
from domain.text import shorten
from domain.thread import recap

_LONGEST_VARIABLE = 30_000  # characters; Linux allows 128 KiB


async def start_turn(step: Step) -> Exit:
    agent, folder, saved = step.agent, step.site.handover(step.turn_name), read_record(step.session_file)
    environment = step.environment(step.workspace) | await gateway.credentials(step)
    briefing = await _briefing(step, saved.get("heard"))
    turn = Turn(agent, _model(step), step.task.spec.login, briefing, saved.get("id"), folder, environment | agent.env)
    start = await in_thread(_write_files, turn)
    kept = await in_thread(_link_folders, step, start)
    step.site.remember(UNCOLLECTED)
    environment |= _message(turn) | dict(start.environment) | agent.env
    access = Access([folder, *kept], start.readable, agent.command)
    if start.login:
        access += await in_thread(_lend_login, step, start.login)
    return await step.run(step.turn_name, start.argv, step.workspace, environment, step.log, start.stdin, access)


async def _briefing(step: Step, in_its_conversation: int | None) -> Briefing:
    store, task = step.resources.store, step.task
    if step.agent.harness in ("shell", "command") or (task.attempt_number, task.attempt.turn) == (1, 1):
        return await store.tasks.briefing(task)
    briefing = await store.tasks.briefing(task.but(answered=max(in_its_conversation or 0, task.last_answer)))
    entries = [entry for entry in await store.threads.latest(task) if entry.role != "user"]
    return briefing.but(recap=recap(entries))


def _model(step: Step) -> Model | None:
    """With its own login, a CLI chooses the model unless the agent's entry names one."""
    name, models = step.agent.model, step.resources.config.models
    if step.task.spec.login:
        return None if name == "default" else models.get(name, Model(provider="", name=name))
    if name not in models and step.agent.harness not in ("shell", "command"):
        raise BadInput(NO_MODEL)
    return models.get(name)


def _write_files(turn: Turn) -> Start:
    remove(turn.folder)
    turn.folder.mkdir(parents=True)
    (turn.folder / "message").write_bytes(turn.briefing.news.encode())
    return HARNESSES[turn.agent.harness](turn)


def _message(turn: Turn) -> dict[str, str]:
    if not (news := turn.briefing.news):
        return {}
    return {
        "SHIFTBOSS_MESSAGE": shorten(news, _LONGEST_VARIABLE),
        "SHIFTBOSS_MESSAGE_FILE": str(turn.folder / "message"),
    }


def _link_folders(step: Step, start: Start) -> list[Path]:
    wanted = [*(f"~/{name}" for name in start.keep), *step.agent.keep]
    return [step.workspace.link_kept(step.session_file.parent, path) for path in wanted]


def _lend_login(step: Step, login: Login) -> Access:
    """It is linked and never copied: Codex's refresh token works only once."""
    if not login.folder.is_dir():
        raise BadInput(f"There is no login in {login.folder}. Run the agent's CLI once yourself, and log in.")
    step.workspace.link(f"~/{login.name}", login.folder)
    for name in login.guarded if step.resources.sandbox.program else ():  # only what exists can be made read-only
        if name.endswith("/"):
            (login.folder / name).mkdir(exist_ok=True)
        elif not os.path.lexists(login.folder / name):
            (login.folder / name).write_text("{}\n" if name.endswith(".json") else "")
    covered = {login.folder / name: kept_folder(step.session_file.parent, name) for name in login.private}
    return Access([login.folder], [login.folder / name for name in login.guarded], covered=covered)
