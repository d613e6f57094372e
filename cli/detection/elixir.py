"""Elixir projects, with Mix."""

from cli.detection.folder import Folder
from cli.detection.project import Project

_INSTALL = "mix local.hex --force && mix local.rebar --force && mix deps.get"


def detect(folder: Folder) -> Project | None:
    if not folder.has("mix.exs"):
        return None
    check = folder.ci_or(r"mix test( --(exclude|include|only) \S+)*", "mix test")
    return Project("mix", _INSTALL, None, check, needs="mix")
