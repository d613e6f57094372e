"""The `pipeline` commands, which start, list, show and steer pipelines' runs."""

import json
from typing import Annotated

import typer

from adapters.terminal import print_json
from cli import formatting, options, tables
from cli.background import connect
from cli.client import Client, Json
from cli.pipeline_output import follow, path_of, print_run
from domain.errors import BadInput

app = typer.Typer(help="Run, list, read and steer pipelines.", no_args_is_help=True)

RunId = Annotated[str, typer.Argument(metavar="RUN", help="The run's id.")]


@app.command()
def run(
    name: Annotated[str, typer.Argument(help="A pipeline of the config.")],
    trigger: Annotated[str, typer.Argument(help="A JSON object. `-` reads standard input.")] = "{}",
    field: Annotated[
        list[str] | None, typer.Option("--set", metavar="NAME=TEXT", help="Adds to the trigger.")
    ] = None,
    detach: options.Detach = False,
    as_json: options.Json = False,
    config: options.Config = None,
    data: options.Data = None,
    url: options.Url = None,
) -> None:
    """Run a pipeline, and print each step's output.

    Example: shiftboss pipeline run triage --set ticket="My parcel is late"
    """
    try:
        fields = {
            **json.loads(options.text_or_stdin(trigger)),
            **options.parse_pairs(field, "--set"),
        }
    except (ValueError, TypeError) as error:
        raise BadInput(f"The trigger must be a JSON object ({error}).") from None
    client = connect(config, data, url)
    started = client.post("runs", {"pipeline": name, "trigger": fields})
    follow(client, started, detach, as_json)


@app.command()
def ls(
    limit: Annotated[int, typer.Option("--limit", "-n", min=1, max=1000)] = 50,
    as_json: options.Json = False,
    config: options.Config = None,
    data: options.Data = None,
    url: options.Url = None,
) -> None:
    """List runs, newest first.

    Example: shiftboss pipeline ls
    """
    page = Client(config, data, url).get("runs", limit=limit)
    if as_json:
        print_json(page)
    elif page["runs"]:
        header = ["RUN", "STATE", "STEPS", "TOKENS", "AGE", "PIPELINE"]
        print(tables.columns([header, *map(_run_row, page["runs"])]))
    else:
        print("No runs. `shiftboss pipeline run` starts one.")


def _run_row(run: Json) -> list[str]:
    completed = [step for step in run["steps"].values() if step["status"] == "completed"]
    return [
        run["id"],
        run["state"],
        f"{len(completed)}/{len(run['steps'])}",
        f"{run['tokens']['total']:,}",
        formatting.age(run["created_at"]),
        run["pipeline"],
    ]


@app.command()
def show(
    name: RunId,
    as_json: options.Json = False,
    config: options.Config = None,
    data: options.Data = None,
    url: options.Url = None,
) -> None:
    """Show a run, with each step's output.

    Example: shiftboss pipeline show run_0a1b2c3d4e5f
    """
    print_run(Client(config, data, url).get(path_of(name)), as_json)


@app.command()
def abort(
    name: RunId,
    as_json: options.Json = False,
    config: options.Config = None,
    data: options.Data = None,
    url: options.Url = None,
) -> None:
    """End a run and all its running steps.

    Example: shiftboss pipeline abort run_0a1b2c3d4e5f
    """
    print_run(Client(config, data, url).post(f"{path_of(name)}/abort"), as_json)


@app.command()
def retry(
    name: RunId,
    detach: options.Detach = False,
    as_json: options.Json = False,
    config: options.Config = None,
    data: options.Data = None,
    url: options.Url = None,
) -> None:
    """Run the unfinished steps again.

    Example: shiftboss pipeline retry run_0a1b2c3d4e5f
    """
    client = Client(config, data, url)
    follow(client, client.post(f"{path_of(name)}/retry"), detach, as_json)
