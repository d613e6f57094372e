"""The commands that act on a task."""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import Annotated

import typer

from adapters.terminal import print_json, say, styled
from cli import options, race, render
from cli.checkout import Checkout
from cli.client import Client, Json
from cli.follow import conclude
from domain.errors import BadInput, Refusal

_WIND_UP_SECONDS = 30

Message = Annotated[
    str | None, typer.Argument(help="For the agent, or the record. `-` reads standard input.")
]


def _verb(
    verb: str, summary: str, report: Callable[[Client, Json, bool], None]
) -> Callable[..., None]:
    def command(
        name: options.TaskId,
        message: Message = None,
        as_json: options.Json = False,
        config: options.Config = None,
        data: options.Data = None,
        url: options.Url = None,
    ) -> None:
        client = Client(config, data, url)
        if verb == "abort" and race.is_a_race(name):
            return race.show(client.post(f"{race.path(name)}/abort"), as_json)
        if verb in ("merge", "deliver", "verify") and sys.stderr.isatty():
            say(
                f"If checks must run, this waits for them. To watch: shiftboss logs --checks {name}",
                "dim",
            )
        report(
            client, client.steer(name, verb, message and options.text_or_stdin(message)), as_json
        )

    example = f"shiftboss {verb} 4811" + ' "Use the second option"' * (verb == "reply")
    command.__name__, command.__doc__ = verb, f"{summary}\n\nExample: {example}"
    return command


def _halted(client: Client, task: Json, as_json: bool) -> None:
    if task["state"] in ("completed", "in_review"):
        return _tell(task, as_json, f"What was under way for task {task['alias']} is stopped.")
    task = client.task(task["id"], wait=_WIND_UP_SECONDS)
    kept = task["error"] or "Its work so far is on its branch."
    if not task["settled"]:
        kept = "A worker has yet to end its processes."
    _tell(
        task,
        as_json,
        f"Task {task['alias']} is {task['state']}. {kept if task['attempt'] else 'It never started.'}",
    )


def _replied(client: Client, task: Json, as_json: bool) -> None:
    _tell(task, as_json, f"The agent of task {task['alias']} will get the message.")


def _delivered(client: Client, task: Json, as_json: bool) -> None:
    while not task["settled"]:
        task = client.task(task["id"], wait=60)
    conclude(task, as_json)


def _merged(client: Client, task: Json, as_json: bool) -> None:
    _tell(
        task,
        as_json,
        f"Merged {task['branch']} into {task['base']}, now at {task['merged_commit'][:12]}.",
    )


def _verified(client: Client, task: Json, as_json: bool) -> None:
    if as_json:
        print_json(task)
    else:
        print(
            "\n".join(
                [
                    f"Task {task['alias']} at {task['receipt']['commit'][:12]}",
                    *render.checks(task["recheck"]),
                ]
            )
        )
        for output in (check["output"] for check in task["recheck"] if not render.passed(check)):
            print(styled(output, None))
    raise typer.Exit(not all(map(render.passed, task["recheck"])))


def _tell(task: Json, as_json: bool, text: str) -> None:
    if as_json:
        print_json(task)
    else:
        print(styled(text, None))


stop = _verb("stop", "End a task with SIGTERM, and SIGKILL after 10 s. Its work is kept.", _halted)
interrupt = _verb(
    "interrupt", "End a task with SIGINT, and SIGKILL after 10 s. Its work is kept.", _halted
)
abort = _verb("abort", "End a task with SIGKILL. Its work is kept.", _halted)
reply = _verb("reply", "Send a message to the agent of an open task.", _replied)
deliver = _verb(
    "deliver", "Push the accepted commit to the origin again, without the agent.", _delivered
)
verify = _verb(
    "verify", "Run a task's checks again, on its commit. Its receipt stays as it is.", _verified
)
merge = _verb(
    "merge",
    "Merge a task into its base, by its pull request if it has one, if the checks pass on the result.",
    _merged,
)


def retry(
    name: options.TaskId,
    message: Message = None,
    setup: Annotated[
        str | None, typer.Option(metavar="CMD", help="Replaces the task's set-up.")
    ] = None,
    check: Annotated[
        list[str] | None, typer.Option(metavar="CMD", help="Replaces its checks. Repeatable.")
    ] = None,
    budget: options.Budget = None,
    budget_tokens: options.BudgetTokens = None,
    as_json: options.Json = False,
    config: options.Config = None,
    data: options.Data = None,
    url: options.Url = None,
) -> None:
    """Start a new attempt on the same branch.

    Example: shiftboss retry 4811 "Keep the old flag working"
    """
    terms = {"setup": setup, "checks": check, "budget_usd": budget, "budget_tokens": budget_tokens}
    task = Client(config, data, url).steer(
        name, "retry", message and options.text_or_stdin(message), **terms
    )
    _tell(
        task,
        as_json,
        f"Task {task['alias']} is {task['state']} again. Follow it: shiftboss logs -f {task['alias']}",
    )
    origin = Path(task["repo"])
    if (
        origin.is_absolute()
        and origin.is_dir()
        and Checkout(origin).ask("branch", "--show-current") == task["branch"]
    ):
        say(
            f"warning: Its branch is checked out in {origin}. Switch away, or it cannot be delivered.",
            "yellow",
        )


def checkout(
    name: options.TaskId,
    detach: Annotated[
        bool, typer.Option("--detach", help="Go to its commit, and move no branch.")
    ] = False,
    as_json: options.Json = False,
    config: options.Config = None,
    data: options.Data = None,
    url: options.Url = None,
) -> None:
    """Switch this checkout to the task's branch, delivered or not.

    Example: shiftboss checkout 4811
    """
    client = Client(config, data, url)
    task = client.task(name)
    alias, branch = task["alias"], task["branch"]
    here = Checkout.around(Path())
    if here is None:
        raise BadInput(
            f"This folder is not in a git checkout. Go to a clone of {task['repo']} first."
        )
    tip = f"refs/shiftboss/{alias}/{branch}"
    header = {
        "GIT_CONFIG_COUNT": "1",
        "GIT_CONFIG_KEY_0": "http.extraHeader",
        "GIT_CONFIG_VALUE_0": f"Authorization: Bearer {client.key}",
    }
    environment = (header if client.key else {}) | ({"no_proxy": "*"} if client.is_local else {})
    refspec = f"+refs/heads/*:refs/shiftboss/{alias}/*"
    here.do(
        "fetch",
        "--quiet",
        "--no-tags",
        f"{client.task_url(alias)}/git",
        refspec,
        environment=environment,
    )
    if here.ask("rev-parse", "--quiet", "--verify", "HEAD") and not here.ask(
        "merge-base", "HEAD", tip
    ):
        raise BadInput(
            f"This checkout shares no history with the task. Go to a clone of {task['repo']} first."
        )
    local = here.ask("rev-parse", "--quiet", "--verify", f"refs/heads/{branch}")
    shared = local and here.ask("merge-base", local, tip)
    if detach:
        here.do("switch", "--quiet", "--detach", tip)
    elif shared == local:
        here.do("switch", "--quiet", "--no-track", "--force-create", branch, tip)
    elif shared == here.ask("rev-parse", tip):
        here.do("switch", "--quiet", branch)  # the user's own commits are on top
    else:
        raise Refusal(
            f"Your `{branch}` and the task's have both moved on. Add --detach to see the task's."
        )
    _tell(task, as_json, f"Switched to {branch}. `git switch -` goes back.")
    if kept := here.ask("for-each-ref", "--format=%(refname)", f"refs/shiftboss/{alias}/kept"):
        say(f"Work that was kept aside:\n{kept}")
