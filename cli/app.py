"""The list of commands, and the one place where an error becomes a message.

Nothing that a client command imports may load the engine's SDK, FastAPI or SQLAlchemy: they take two seconds.
"""

import io
import sys
from typing import Annotated, Any

import typer

from cli import (
    backup,
    demo,
    doctor,
    fleet,
    init,
    invoke,
    pipelines,
    race,
    review,
    server,
    show_tasks,
    steer_tasks,
    usage,
)
from cli import run as running
from domain.errors import BadInput, ShiftbossError
from domain.text import plain

app = typer.Typer(
    help="Hands tasks to coding agents, survives any crash, and returns branches that it has checked itself.",
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)

_COMMANDS: dict[str, list[Any]] = {
    "Everyday": [
        running.run,
        show_tasks.ls,
        show_tasks.show,
        show_tasks.logs,
        show_tasks.diff,
        steer_tasks.checkout,
        steer_tasks.merge,
        usage.usage,
    ],
    "Getting started": [init.init, doctor.doctor, demo.demo],
    "Steering a task": [
        steer_tasks.reply,
        steer_tasks.retry,
        steer_tasks.stop,
        steer_tasks.interrupt,
        steer_tasks.abort,
        steer_tasks.deliver,
        steer_tasks.verify,
    ],
    "Agents and pipelines": [race.race, review.review, invoke.invoke],
    "The server": [
        server.up,
        server.down,
        server.serve,
        server.worker,
        backup.backup,
        backup.restore,
    ],
    "Other machines": [fleet.join, fleet.hosts],
}
for _panel, _commands in _COMMANDS.items():
    for _command in _commands:
        app.command(_command.__name__, rich_help_panel=_panel)(_command)
app.add_typer(pipelines.app, name="pipeline", rich_help_panel="Agents and pipelines")


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"shiftboss {version('shiftboss')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    pass


def run() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")
    if named := [one for one in app.registered_commands if [one.name] == sys.argv[1:2]]:
        app.registered_commands, app.registered_groups = (
            named,
            [],
        )  # Typer builds all that it is given
    try:
        app(prog_name="shiftboss")
    except ShiftbossError as error:
        print(f"error: {plain(str(error))}", file=sys.stderr)
        sys.exit(2 if isinstance(error, BadInput) else 1)
