"""`pipeline` and `review`."""

import json
from pathlib import Path
from typing import Annotated, NoReturn
from urllib.parse import quote

import typer

from cli import options, render
from cli.background import connect
from cli.checkout import Checkout
from cli.client import Client, Json
from cli.terminal import print_json, say, styled
from domain.errors import BadInput
from domain.text import name_some

app = typer.Typer(help="Run, list, read and steer pipelines.", no_args_is_help=True)

RunId = Annotated[str, typer.Argument(metavar="RUN", help="The run's id.")]

_SEVERITIES = {"critical": "red", "high": "red", "medium": "yellow", "low": "dim"}


@app.command()
def run(
    name: Annotated[str, typer.Argument(help="A pipeline of the config.")],
    trigger: Annotated[str, typer.Argument(help="A JSON object. `-` reads standard input.")] = "{}",
    field: Annotated[list[str] | None, typer.Option("--set", metavar="NAME=TEXT", help="Adds to the trigger.")] = None,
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
        given = {**json.loads(options.text_or_stdin(trigger)), **options.pairs(field, "--set")}
    except (ValueError, TypeError) as error:
        raise BadInput(f"The trigger must be a JSON object ({error}).") from None
    client = connect(config, data, url)
    _follow(client, client.post("runs", {"pipeline": name, "trigger": given}), detach, as_json)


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
        return print_json(page)
    rows = [["RUN", "STATE", "STEPS", "TOKENS", "AGE", "PIPELINE"]]
    for one in page["runs"]:
        done = f"{sum(step['status'] == 'completed' for step in one['steps'].values())}/{len(one['steps'])}"
        rows.append(
            [
                one["id"],
                one["state"],
                done,
                f"{one['tokens']['total']:,}",
                render.age(one["created_at"]),
                one["pipeline"],
            ]
        )
    print(render.columns(rows) if page["runs"] else "No runs. `shiftboss pipeline run` starts one.")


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
    _print(Client(config, data, url).get(_path(name)), as_json)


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
    _print(Client(config, data, url).post(f"{_path(name)}/abort"), as_json)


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
    _follow(client, client.post(f"{_path(name)}/retry"), detach, as_json)


def review(
    what: Annotated[
        str | None, typer.Argument(metavar="[PR_URL | BRANCH]", help="Default: this checkout's current commit.")
    ] = None,
    base: Annotated[str | None, typer.Option(metavar="REF", help="For a branch. Default: the main branch.")] = None,
    repo: Annotated[str | None, typer.Option(metavar="PATH|URL", help="Or a configured name.")] = None,
    post: Annotated[bool, typer.Option("--post", help="Post it on the pull request.")] = False,
    as_json: options.Json = False,
    config: options.Config = None,
    data: options.Data = None,
    url: options.Url = None,
) -> None:
    """Review a pull request or a branch, and print the findings that hold.

    Example: shiftboss review https://git.example/org/app/pulls/42 --post
    """
    trigger = {"pr_url": what} if what and what.startswith(("http://", "https://")) else _branch(repo, base, what)
    client = connect(config, data, url)
    _follow(
        client, client.post("runs", {"pipeline": "code-review", "trigger": trigger | {"post": post}}), False, as_json
    )


def _branch(repo: str | None, base: str | None, head: str | None) -> Json:
    here = Checkout.around(folder) if (folder := Path(repo or ".").expanduser()).is_dir() else None
    if here is None:
        return {"repo": repo, "base": base, "head": head}
    usual = ("origin/HEAD", "main", "master", "trunk")
    if not (base := base or next((name for name in usual if here.ask("rev-parse", "--verify", "--quiet", name)), None)):
        raise BadInput("This checkout has no main branch to compare with. Name one with --base.")
    if not head and here.has_uncommitted_work():
        say("warning: Uncommitted work is left out. Commit it for the reviewers to see it.", "yellow")
    commits = {name: here.base(ref).get("base_commit") for name, ref in (("base", base), ("head", head or "HEAD"))}
    return {"repo": str(here.root)} | commits


def _path(name: str) -> str:
    return f"runs/{quote(name, safe='', errors='replace') or '-'}"


def _follow(client: Client, run: Json, detach: bool, as_json: bool) -> NoReturn:
    if detach:
        print_json(run) if as_json else print(run["id"])
        raise typer.Exit
    say(f"Run {run['id']}", "dim")
    seen = dict.fromkeys(run["steps"], "pending")
    try:
        for now in client.poll(_path(run["id"]), wait=1):
            for name, step in now["steps"].items():
                if seen[name] != step["status"]:
                    say(f"· {name}: {step['status']}", "dim")
                seen[name] = step["status"]
            if now["state"] != "running":
                break
    except KeyboardInterrupt:
        say(f"\nDetached. The run goes on: shiftboss pipeline show {run['id']}")
        raise typer.Exit(130) from None
    _print(now, as_json)
    raise typer.Exit(now["state"] != "completed")


def _print(run: Json, as_json: bool) -> None:
    if as_json:
        return print_json(run)
    verdict = run["steps"].get("summarize", {}).get("output", {})
    if run["pipeline"] == "code-review" and "not_read" in verdict:
        _print_review(run, verdict)
    else:
        print(styled(f"{run['id']}  {run['state']}  {run['pipeline']}", "bold"))
        for name, step in run["steps"].items():
            task = f", task {step['task_id']}" if step["task_id"] else ""
            print(
                styled(
                    f"\n{name}: {step['status']} ({step['agent']}, {step['duration_ms'] / 1000:.1f} s{task})", "cyan"
                )
            )
            if output := step["output"]:
                print(
                    styled(
                        str(output["text"])
                        if [*output] == ["text"]
                        else json.dumps(output, indent=2, ensure_ascii=False),
                        None,
                    )
                )
    if run["error"]:
        say(f"\n{run['error']}\nTo run what is unfinished again: shiftboss pipeline retry {run['id']}", "red")


def _print_review(run: Json, verdict: Json) -> None:
    print(styled(verdict["review"], None))
    for one in verdict["findings"]:
        print(
            f"\n{styled(one['severity'], _SEVERITIES[one['severity']])} "
            + styled(f"{one['file']}:{one['line']}", "bold")
        )
        print(styled("\n".join(f"  | {line}" for line in one["quote"].splitlines()), "dim"))
        print(styled(one["message"], None))
    if unread := [f"{path} ({why})" for path, why in verdict["not_read"].items()]:
        print(styled(f"\nNot read: {name_some(unread, 30)}", "yellow"))
    say(
        f"\n{len(verdict['findings'])} confirmed, {verdict['dropped']} dropped, {run['tokens']['total']:,} tokens.",
        "dim",
    )
    if run["trigger"].get("post") and run["state"] == "completed":
        say(f"Posted: {run['review_url']}" if run["review_url"] else "Not posted: an earlier review says all of this.")
