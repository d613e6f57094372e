"""The `findings` command, which lists what to look at in a task's diff."""

from adapters.terminal import print_json, say, styled
from cli import options
from cli.client import Client, Json

_COLOURS = {"doubt": "yellow", "review": "yellow", "untested": "cyan", "note": "dim"}


def findings(
    name: options.TaskId,
    as_json: options.Json = False,
    config: options.Config = None,
    data: options.Data = None,
    url: options.Url = None,
) -> None:
    """List a task's doubts, review findings, untested hunks and notes, each at its line.

    Example: shiftboss findings 4811
    """
    found = Client(config, data, url).findings(name)
    if as_json:
        print_json(found)
    elif not found["findings"]:
        say("There is nothing to point out." if found["commit"] else "It has no receipt.", "dim")
    else:
        print("\n".join(map(_describe, found["findings"])))


def _describe(finding: Json) -> str:
    """Returns a finding in the form of a compiler's warning, which editors can jump to."""
    place = ":".join(str(part) for part in (finding["file"], finding["line"]) if part)
    side = "on a removed line" if finding["side"] == "old" else None
    label = ", ".join(filter(None, [finding["kind"], finding["severity"], side]))
    parts = [
        place and styled(place, "bold"),
        styled(label, _COLOURS.get(finding["kind"])),
        styled(finding["text"], None),
    ]
    return ": ".join(filter(None, parts))
