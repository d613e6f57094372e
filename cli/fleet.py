"""The `join` and `hosts` commands, for running tasks on other machines."""

from typing import Annotated

import typer

from adapters.config_file import ConfigFile
from adapters.data_folder import DataFolder
from adapters.terminal import print_json, say
from cli import options, tables
from cli.client import Client


def join(
    url: Annotated[str, typer.Argument(help="The server, such as https://shiftboss.example.")],
    token: Annotated[
        str | None,
        typer.Option(envvar="SHIFTBOSS_PULL_TOKEN", help="The server's `http_pull_token`."),
    ] = None,
    agent: Annotated[
        str | None,
        typer.Option(
            metavar="NAME", help="Built in, or in this machine's config. It runs every task."
        ),
    ] = None,
    slots: Annotated[int, typer.Option(min=1, max=5000, help="Tasks at once.")] = 1,
    capability: Annotated[
        list[str] | None, typer.Option(metavar="X", help="Take tasks labelled agent:X. Repeatable.")
    ] = None,
    name: Annotated[
        str | None, typer.Option(help="Its id in the fleet. Default: from the host's name.")
    ] = None,
    config: options.Config = None,
    data: options.Data = None,
) -> None:
    """Make this machine a fleet member: it pulls tasks and runs them. SIGTERM or Ctrl-C drains it.

    Example: shiftboss join https://shiftboss.example --token T --agent claude-code --slots 2
    """
    from cli import member

    terms = member.JoinOptions(url, token, agent, slots, capability, name)
    member.join(terms, ConfigFile.at(config), DataFolder.at(data))


def hosts(
    as_json: options.Json = False,
    config: options.Config = None,
    data: options.Data = None,
    url: options.Url = None,
) -> None:
    """List where tasks can run: this machine, SSH hosts and fleet members.

    Example: shiftboss hosts
    """
    listing = Client(config, data, url).get("hosts")
    if as_json:
        print_json(listing)
        return
    rows = [["HOST", "STATUS", "RUNNING", "TAKES"]]
    for host in listing["hosts"]:
        takes = "any task" if host["capabilities"] is None else ", ".join(host["capabilities"])
        rows.append([host["name"], host["status"], f"{host['running']}/{host['slots']}", takes])
    print(tables.columns(rows))
    for host in listing["hosts"]:
        if warning := host["problem"] or host.get("notice"):
            say(warning, "yellow")
