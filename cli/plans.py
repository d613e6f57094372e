"""The `plan` commands, which start, list, show and steer plans."""

from pathlib import Path
from typing import Annotated

import typer

from adapters.terminal import print_json, say
from cli import options, plan_file, plan_output, task_defaults
from cli.attachments import Attach, attachments_field
from cli.background import connect
from cli.client import Client, Json
from cli.dashed_text import TextCommand
from cli.developer import fit_to_key
from cli.remote_server import explaining_unseen_path
from domain.errors import BadInput, ShiftbossError

app = typer.Typer(help="Turn a goal into steps, and those into one branch.", no_args_is_help=True)

PlanId = Annotated[str, typer.Argument(metavar="PLAN", help="The plan's id.")]
Budget = Annotated[
    float | None, typer.Option(metavar="USD", help="For the planner and all the steps together.")
]
StepsFile = Annotated[
    Path | None, typer.Option(metavar="PLAN.json", help="The steps, written by hand.")
]


@app.command(cls=TextCommand)
def new(
    goal: Annotated[
        str | None, typer.Argument(help="What to achieve. `-` reads standard input.")
    ] = None,
    file: StepsFile = None,
    planner: Annotated[
        str | None, typer.Option(metavar="NAME", help="The agent that proposes the steps.")
    ] = None,
    agent: Annotated[
        str | None, typer.Option(metavar="NAME", help="For each step that names none.")
    ] = None,
    yes: Annotated[bool, typer.Option("--yes", "-y", help="Run the steps unread.")] = False,
    repo: options.Repo = None,
    base: options.Base = None,
    install: options.Install = None,
    setup: options.Setup = None,
    check: options.Check = None,
    copy: options.Copy = None,
    attach: Attach = None,
    timeout: options.Timeout = None,
    budget: Budget = None,
    budget_tokens: options.BudgetTokens = None,
    max_retries: options.MaxRetries = None,
    title: options.Title = None,
    label: options.Label = None,
    detach: options.Detach = False,
    as_json: options.Json = False,
    config: options.Config = None,
    data: options.Data = None,
    url: options.Url = None,
) -> None:
    """Have a planner split a goal into steps, which run once you approve them.

    Example: shiftboss plan new "Move us from requests to httpx" --check "pytest -q"
    """
    if goal is None and file is None:
        raise BadInput("Give a goal, or --file. `shiftboss plan new --help` has an example.")
    request = plan_file.read(file) if file else {}
    request |= task_defaults.given(
        goal=goal and options.text_or_stdin(goal),
        planner=planner,
        agent=agent,
        approved=yes,  # always set, so that a file cannot approve its own steps
        install=install,
        setup=setup,
        checks=check,
        timeout_seconds=timeout,
        budget_usd=budget,
        budget_tokens=budget_tokens,
        max_retries=max_retries,
        title=title,
        labels=label,
    )
    request |= attachments_field(attach)
    if file and "goal" not in request:
        request["goal"] = f"The steps in {file.name}"
    repo = repo or _text(request.pop("repo", None))
    base = base or _text(request.pop("base", None))
    place = task_defaults.repo_and_base(repo, base, copy or [], config, url)
    given_place = {key: value for key, value in place.items() if value}
    request = task_defaults.search_path(url) | request | given_place
    client = connect(config, data, url)
    with explaining_unseen_path(place["repo"], url):
        plan = client.post("plans", fit_to_key(client, request))
    say(f"Plan {plan['id']}")
    plan_output.follow_and_exit(client, plan, detach, as_json)


@app.command()
def ls(
    limit: Annotated[int, typer.Option("--limit", "-n", min=1, max=1000)] = 50,
    as_json: options.Json = False,
    config: options.Config = None,
    data: options.Data = None,
    url: options.Url = None,
) -> None:
    """List plans, newest first.

    Example: shiftboss plan ls
    """
    page = Client(config, data, url).get("plans", limit=limit)
    if as_json:
        print_json(page)
    elif page["plans"]:
        print(plan_output.table(page["plans"]))
    else:
        print("No plans. `shiftboss plan new` starts one.")


@app.command()
def show(
    name: PlanId,
    as_json: options.Json = False,
    config: options.Config = None,
    data: options.Data = None,
    url: options.Url = None,
) -> None:
    """Show a plan's steps, and the receipt of its branch.

    Example: shiftboss plan show plan_0a1b2c3d4e5f
    """
    client = Client(config, data, url)
    plan_output.show(client, client.get(plan_output.path(name)), as_json)


@app.command()
def approve(
    name: PlanId,
    step: Annotated[
        str | None, typer.Option(metavar="NAME", help="Accept only this step's doubts.")
    ] = None,
    revision: Annotated[
        int | None, typer.Option(metavar="N", help="Refuse if the steps have changed since.")
    ] = None,
    detach: options.Detach = False,
    as_json: options.Json = False,
    config: options.Config = None,
    data: options.Data = None,
    url: options.Url = None,
) -> None:
    """Run a proposed plan, or accept the doubts about its steps.

    Example: shiftboss plan approve plan_0a1b2c3d4e5f
    """
    body = {"step": step, "revision": revision}
    _steer(Client(config, data, url), name, "approve", body, detach, as_json)


@app.command(cls=TextCommand)
def revise(
    name: PlanId,
    message: Annotated[
        str | None, typer.Argument(help="What the planner should change. `-` reads standard input.")
    ] = None,
    file: StepsFile = None,
    edit: Annotated[bool, typer.Option("--edit", help="Open the steps in your editor.")] = False,
    detach: options.Detach = False,
    as_json: options.Json = False,
    config: options.Config = None,
    data: options.Data = None,
    url: options.Url = None,
) -> None:
    """Change a plan's steps, in words or by hand. What has landed is kept.

    Example: shiftboss plan revise plan_0a1b2c3d4e5f "Leave the tests for a step of their own"
    """
    if [message is not None, file is not None, edit].count(True) != 1:
        raise BadInput("Give one of a message, --file and --edit.")
    client = Client(config, data, url)
    path = plan_output.path(name)
    if edit:
        file = plan_file.edited(client.get(path))
    try:
        steps = plan_file.read(file)["steps"] if file else None
        text = message and options.text_or_stdin(message)
        plan = client.post(f"{path}/revise", {"message": text, "steps": steps})
    except ShiftbossError:
        if edit:
            say(f"Your steps are kept. To send them again: --file {file}")
        raise
    if edit and file:
        file.unlink()
    plan_output.follow_and_exit(client, plan, detach, as_json)


@app.command()
def abort(
    name: PlanId,
    as_json: options.Json = False,
    config: options.Config = None,
    data: options.Data = None,
    url: options.Url = None,
) -> None:
    """End a plan and its tasks. What has landed stays on its branch.

    Example: shiftboss plan abort plan_0a1b2c3d4e5f
    """
    client = Client(config, data, url)
    plan_output.show(client, client.post(f"{plan_output.path(name)}/abort"), as_json)


@app.command(cls=TextCommand)
def retry(
    name: PlanId,
    message: Annotated[str | None, typer.Argument(help="For the agents that go back.")] = None,
    budget: Budget = None,
    budget_tokens: options.BudgetTokens = None,
    detach: options.Detach = False,
    as_json: options.Json = False,
    config: options.Config = None,
    data: options.Data = None,
    url: options.Url = None,
) -> None:
    """Try again the steps that failed or are in doubt. What has landed is kept.

    Example: shiftboss plan retry plan_0a1b2c3d4e5f --budget 20
    """
    text = message and options.text_or_stdin(message)
    body = {"message": text, "budget_usd": budget, "budget_tokens": budget_tokens}
    _steer(Client(config, data, url), name, "retry", body, detach, as_json)


@app.command()
def merge(
    name: PlanId,
    detach: options.Detach = False,
    as_json: options.Json = False,
    config: options.Config = None,
    data: options.Data = None,
    url: options.Url = None,
    message: Annotated[
        str | None, typer.Option(metavar="TEXT", help="Why it may land, if it has a doubt.")
    ] = None,
) -> None:
    """Land a completed plan's branch on its base, through the merge queue.

    Example: shiftboss plan merge plan_0a1b2c3d4e5f
    """
    _steer(Client(config, data, url), name, "merge", {"message": message}, detach, as_json)


def _steer(client: Client, name: str, verb: str, body: Json, detach: bool, as_json: bool) -> None:
    plan = client.post(f"{plan_output.path(name)}/{verb}", body)
    plan_output.follow_and_exit(client, plan, detach, as_json)


def _text(value: object) -> str | None:
    return None if value is None else str(value)
