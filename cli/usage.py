"""`usage`: tokens and cost."""

from enum import StrEnum
from typing import Annotated

import typer

from adapters.terminal import print_json, styled
from cli import options, render
from cli.client import Client
from domain.text import part_of


class Grouping(StrEnum):
    DAY = "day"
    AGENT = "agent"
    MODEL = "model"
    REPO = "repo"


def usage(
    by: Annotated[
        list[Grouping] | None, typer.Option(case_sensitive=False, help="Repeatable. Default: all.")
    ] = None,
    days: Annotated[int, typer.Option(help="How far back, in UTC days.")] = 30,
    label: Annotated[
        str | None, typer.Option(help="Only these tasks, with their agents compared.")
    ] = None,
    as_json: options.Json = False,
    config: options.Config = None,
    data: options.Data = None,
    url: options.Url = None,
) -> None:
    """Show tokens and cost by day, agent, model and repo.

    Example: shiftboss usage --by agent --days 7
    """
    report = Client(config, data, url).get(
        "usage", by=[one.value for one in by or ()], days=days, label=label
    )
    if as_json:
        return print_json(report)
    sections = [render.comparison(report["agents"])] if report["agents"] else []
    for grouping, groups in report["by"].items():
        rows = [["CALLS", "INPUT", "CACHED", "OUTPUT", "COST", grouping.upper()]]
        for name, used in groups.items():
            calls, read, written = (
                f"{used[key]:,}" for key in ("calls", "input_tokens", "output_tokens")
            )
            rows.append([calls, read, render.cached(used), written, render.cost(used), name])
        sections += [render.columns(rows)] if groups else []
    print("\n\n".join(sections) or f"No model calls since {report['since']}.")
    for cap in report["budgets"]:
        amounts = part_of(cap["spent"], cap["size"], cap["unit"])
        print(styled(f"The {cap['scope']} budget: {amounts}", "bold"))
