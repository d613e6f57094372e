"""`review`."""

from pathlib import Path
from typing import Annotated

import typer

from adapters.terminal import say
from cli import options
from cli.background import connect
from cli.checkout import Checkout
from cli.client import Json
from cli.pipeline_output import follow
from domain.errors import BadInput


def review(
    what: Annotated[
        str | None,
        typer.Argument(
            metavar="[PR_URL | BRANCH]", help="Default: this checkout's current commit."
        ),
    ] = None,
    base: Annotated[
        str | None, typer.Option(metavar="REF", help="For a branch. Default: the main branch.")
    ] = None,
    repo: Annotated[
        str | None, typer.Option(metavar="PATH|URL", help="Or a configured name.")
    ] = None,
    post: Annotated[bool, typer.Option("--post", help="Post it on the pull request.")] = False,
    as_json: options.Json = False,
    config: options.Config = None,
    data: options.Data = None,
    url: options.Url = None,
) -> None:
    """Review a pull request or a branch, and print the findings that hold.

    Example: shiftboss review https://git.example/org/app/pulls/42 --post
    """
    trigger = (
        {"pr_url": what}
        if what and what.startswith(("http://", "https://"))
        else _branch(repo, base, what)
    )
    client = connect(config, data, url)
    run = client.post("runs", {"pipeline": "code-review", "trigger": trigger | {"post": post}})
    follow(client, run, detach=False, as_json=as_json)


def _branch(repo: str | None, base: str | None, head: str | None) -> Json:
    here = Checkout.around(folder) if (folder := Path(repo or ".").expanduser()).is_dir() else None
    if here is None:
        return {"repo": repo, "base": base, "head": head}
    usual = ("origin/HEAD", "main", "master", "trunk")
    if not (
        base := base
        or next(
            (name for name in usual if here.ask("rev-parse", "--verify", "--quiet", name)), None
        )
    ):
        raise BadInput("This checkout has no main branch to compare with. Name one with --base.")
    if not head and here.has_uncommitted_work():
        say(
            "warning: Uncommitted work is left out. Commit it for the reviewers to see it.",
            "yellow",
        )
    commits = {
        name: here.base(ref).get("base_commit")
        for name, ref in (("base", base), ("head", head or "HEAD"))
    }
    return {"repo": str(here.root)} | commits
