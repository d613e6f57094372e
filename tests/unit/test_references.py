"""The reference pages agree with the code, and the manual's links and examples hold."""

import json
import re
import shlex
import tomllib
from functools import cache
from pathlib import Path
from types import SimpleNamespace
from typing import get_args, get_origin
from urllib.parse import unquote, urlsplit

import httpx
import pytest
import typer
from markdown_it import MarkdownIt
from pydantic import BaseModel

from api.app import build
from api.open_requests import OpenRequests
from cli.app import app
from domain.config import Config
from domain.config.reloading import RELOADABLE_KEYS, RELOADABLE_TABLES
from domain.task.recipe import Recipe
from domain.task.request import NewTask

ROOT = Path(__file__).parents[2]
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(DOCS.rglob("*.md"))]
SOURCE_FOLDERS = (
    "activities",
    "adapters",
    "api",
    "benchmarks",
    "cli",
    "compat",
    "deploy",
    "domain",
    "examples",
    "server",
    "services",
    "upkeep",
    "workflows",
)
CLI = typer.main.get_command(app)
UNITS = {"GiB": 2**30, "MiB": 2**20, "KiB": 2**10}


# Reading a page


@cache
def tokens(page):
    return MarkdownIt("commonmark").enable("table").parse(page.read_text(encoding="utf-8"))


def tables(name):
    """Yields the heading row and the other rows of each table. A row is its cells' Markdown."""
    rows = None
    for token in tokens(DOCS / name):
        if token.type == "table_open":
            rows = []
        elif token.type == "tr_open":
            rows.append([])
        elif token.type == "inline" and rows:
            rows[-1].append(token.content)
        elif token.type == "table_close":
            yield rows[0], rows[1:]
            rows = None


def rows_under(name, *columns):
    """Returns the rows of all the tables of a page whose first columns have these names."""
    return [
        row for head, rows in tables(name) if tuple(head[: len(columns)]) == columns for row in rows
    ]


def code_in(cell):
    return re.findall(r"`([^`]+)`", cell)


# Commands


def commands(group, prefix=""):
    for name, command in group.commands.items():
        if hasattr(command, "commands"):
            yield from commands(command, f"{prefix}{name} ")
        else:
            yield prefix + name, command


COMMANDS = dict(commands(CLI))


def options_of(command):
    """Returns every spelling of the options that a command's help shows."""
    return {
        spelling
        for parameter in command.params
        if parameter.param_type_name == "option" and not parameter.hidden
        for spelling in (*parameter.opts, *parameter.secondary_opts)
    }


def options_in(cell):
    return {code.split()[0] for code in code_in(cell)}


def test_every_command_has_an_example_in_its_help():
    assert [
        name
        for name, command in COMMANDS.items()
        if f"Example: shiftboss {name}" not in command.help
    ] == []


def test_the_reference_lists_exactly_the_commands():
    usages = [code_in(row[0])[0] for row in rows_under("commands.md", "Command")]
    names = [" ".join(filter(str.islower, usage.split())) for usage in usages]
    assert sorted(names) == sorted(COMMANDS)


def test_the_reference_lists_exactly_the_options_of_each_command():
    common = {
        option
        for row in rows_under("commands.md", "Common option")
        for option in options_in(row[0])
    }
    documented = {
        (name, option)
        for options, names, _ in rows_under("commands.md", "Option", "Commands")
        for name in code_in(names)
        for option in options_in(options)
    }
    real = {
        (name, option)
        for name, command in {"shiftboss": CLI, **COMMANDS}.items()
        for option in options_of(command)
    }
    assert common <= {option for _, option in real}
    assert documented == {(name, option) for name, option in real if option not in common}


# Config keys


def fields_of(model):
    return {field.alias or name: field for name, field in model.model_fields.items()}


def config_tables(annotation, path):
    """Yields each table at or below a path, as its TOML heading and its model."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield f"[{path}]", annotation
        for key, field in fields_of(annotation).items():
            yield from config_tables(field.annotation, f"{path}.{key}")
    elif get_origin(annotation) is dict:
        yield from config_tables(get_args(annotation)[1], f"{path}.NAME")
    else:
        for argument in get_args(annotation):
            yield from config_tables(argument, path)


CONFIG_TABLES = {
    heading: model
    for key, field in fields_of(Config).items()
    for heading, model in config_tables(field.annotation, key)
}


def default_cell(key, field):
    """Returns what the reference must give as a key's default, or None if that takes words."""
    if field.is_required():
        return "required"
    default = field.get_default(call_default_factory=True)
    if not isinstance(default, str | int | float) or default == "":
        return None
    for unit, size in UNITS.items():
        if key.endswith("_bytes") and default % size == 0:
            return f"{default // size} {unit}"
    return f"`{json.dumps(default)}`"


def test_the_reference_lists_exactly_the_tables_of_the_config():
    headings = [head[0] for head, _ in tables("configuration.md") if head[1] == "Default"]
    assert sorted(headings) == sorted(f"`{heading}`" for heading in CONFIG_TABLES)


@pytest.mark.parametrize("heading", CONFIG_TABLES)
def test_a_config_table_is_listed_with_exactly_its_keys_and_their_defaults(heading):
    fields = fields_of(CONFIG_TABLES[heading])
    rows = rows_under("configuration.md", f"`{heading}`", "Default")
    assert sorted(row[0] for row in rows) == sorted(f"`{key}`" for key in fields)

    documented = {row[0].strip("`"): row[1] for row in rows}
    defaults = {key: default_cell(key, field) for key, field in fields.items()}
    assert {
        key: cell for key, cell in documented.items() if defaults[key] or cell in ("required", "")
    } == {key: cell for key, cell in defaults.items() if cell}


def test_the_reference_lists_exactly_the_keys_that_a_reload_applies():
    documented = {}
    for headings, keys in rows_under("configuration.md", "Table", "Keys that a reload applies"):
        for heading in code_in(headings):
            named = set(code_in(keys))
            if keys == "All":
                named = "all"
            elif keys.startswith("All but"):
                named = fields_of(CONFIG_TABLES[heading]).keys() - named
            documented[heading.strip("[]")] = named

    real = dict.fromkeys(RELOADABLE_TABLES, "all")
    for table, keys in RELOADABLE_KEYS.items():
        is_whole = set(keys) == fields_of(CONFIG_TABLES[f"[{table}]"]).keys()
        real[table] = "all" if is_whole else set(keys)
    assert documented == real


def test_the_reference_lists_exactly_the_keys_of_a_repos_own_file():
    ((_, keys),) = (
        row for row in rows_under("configuration.md", "File") if row[0] == "`.shiftboss.toml`"
    )
    assert sorted(code_in(keys)) == sorted(fields_of(Recipe))


# Routes


def route(method, path, query):
    """Writes a route in one way, whatever its path's parameters are called."""
    bare_path = re.sub(r"\{\w+\}", "{}", path)
    return f"{method.upper()} {bare_path} {sorted(query)}"


def documented_routes():
    """Yields the routes in the tables that are headed "Route" or "Route below `/prefix`"."""
    for page in ("api.md", "contracts.md"):
        for head, rows in tables(page):
            if not head[0].startswith("Route"):
                continue
            prefix = "".join(code_in(head[0]))
            for row in rows:
                method, target = code_in(row[0])[0].split()
                path, _, query = target.partition("?")
                yield route(method, prefix + path, filter(None, query.split("&")))


async def test_the_reference_lists_exactly_the_routes_with_their_query_parameters():
    api = build(SimpleNamespace(config=Config(), open_requests=OpenRequests(keys=None)))
    async with httpx.AsyncClient(transport=httpx.ASGITransport(api)) as client:
        answer = await client.get("http://127.0.0.1/openapi.json")
    real = [
        route(
            method,
            path,
            [one["name"] for one in operation.get("parameters", ()) if one["in"] == "query"],
        )
        for path, operations in answer.json()["paths"].items()
        for method, operation in operations.items()
    ]
    assert sorted(documented_routes()) == sorted(real)


def test_the_reference_lists_exactly_the_fields_of_a_new_task():
    rows = rows_under("api.md", "Field of a new task")
    assert sorted(name for row in rows for name in code_in(row[0])) == sorted(fields_of(NewTask))


# Links and examples


@cache
def anchors(page):
    """Returns the anchors that GitHub gives to a page's headings."""
    found = set()
    for opening, content in zip(tokens(page), tokens(page)[1:], strict=False):
        if opening.type != "heading_open":
            continue
        text = "".join(part.content for part in content.children)
        slug = re.sub(r"[^\w\- ]", "", text.lower()).replace(" ", "-")
        anchor, repeats = slug, 0
        while anchor in found:
            repeats += 1
            anchor = f"{slug}-{repeats}"
        found.add(anchor)
    return found


def links(page):
    """Yields the address of each link and image."""
    for token in tokens(page):
        for part in token.children or ():
            if part.type in ("link_open", "image"):
                yield part.attrs.get("href") or part.attrs.get("src", "")


def is_broken(link, page):
    """Tells whether a relative link on a page leads to no file, or to no heading."""
    url = urlsplit(link)
    if url.scheme or url.netloc:
        return False
    target = (page.parent / unquote(url.path)).resolve() if url.path else page
    if not target.exists():
        return True
    if url.fragment and target.suffix == ".md":
        return unquote(url.fragment) not in anchors(target)
    return False


def test_a_link_is_broken_if_its_file_or_its_heading_is_missing(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "# `[a]` and b_c\n## Twice\n## Twice\n```sh\n# comment\n[code](no-link.md)\n```\n"
        "[1](#a-and-b_c) [2](page.md#twice-1) [3](https://example.com/x.md) [4](#comment)\n\n"
        "| Table |\n|---|\n| [5](gone.md) ![6](gone.png) |\n"
    )
    broken = [link for link in links(page) if is_broken(link, page)]
    assert broken == ["#comment", "gone.md", "gone.png"]


def test_every_relative_link_leads_to_a_file_and_a_heading():
    assert [
        f"{page.relative_to(ROOT)}: {link}"
        for page in PAGES
        for link in links(page)
        if is_broken(link, page)
    ] == []


def test_every_page_that_the_source_names_exists():
    files = [ROOT / "Makefile", ROOT / "pyproject.toml", *ROOT.glob("*.py")]
    for folder in SOURCE_FOLDERS:
        files += [path for path in (ROOT / folder).rglob("*") if path.suffix != ".pyc"]
    named = [
        (path, link.decode())
        for path in files
        if path.is_file()
        for link in re.findall(rb"\bdocs/[\w/-]+\.md(?:#[\w-]+)?", path.read_bytes())
    ]
    assert named
    assert [
        f"{path.relative_to(ROOT)}: {link}"
        for path, link in named
        if is_broken(link, ROOT / "README.md")
    ] == []


def test_the_index_leads_to_every_page():
    listed = {(DOCS / urlsplit(link).path).resolve() for link in links(DOCS / "README.md")}
    assert set(DOCS.resolve().rglob("*.md")) - listed == {DOCS.resolve() / "README.md"}


def test_every_source_file_that_a_page_names_exists():
    source_path = re.compile(rf"(?:{'|'.join(SOURCE_FOLDERS)}|tests)/[\w/]*(?:/|\.py)")
    named = {
        part.content
        for page in PAGES
        for token in tokens(page)
        for part in token.children or ()
        if part.type == "code_inline" and source_path.fullmatch(part.content)
    }
    assert "workflows/task.py" in named
    starts = (ROOT, ROOT / "tests")  # the sandbox's page names its tests from there
    missing = {path for path in named if not any((start / path).exists() for start in starts)}
    assert missing == {"adapters/harnesses/aider.py"}  # an example, which the reader writes


def examples(*languages):
    """Yields the place and the text of each code block in one of these languages."""
    for page in PAGES:
        for token in tokens(page):
            if token.type == "fence" and token.info in languages:
                yield f"{page.relative_to(ROOT)}:{token.map[0] + 1}", token.content


def unknown_keys(table, model, path=""):
    """Yields the keys of a TOML table, and of the tables below it, that the config lacks."""
    for key, value in table.items():
        below = f"{path}.{key}".lstrip(".")
        if key not in fields_of(model):
            yield below
        elif inner := CONFIG_TABLES.get(f"[{below}]"):
            yield from unknown_keys(value, inner, below)
        elif inner := CONFIG_TABLES.get(f"[{below}.NAME]"):
            for entry in value.values():
                yield from unknown_keys(entry, inner, f"{below}.NAME")


def mistakes_in_toml(text):
    """Lists the unknown keys of an example, which is a config or a repo's own file."""
    table = tomllib.loads(text)
    if table.keys() & fields_of(Config):
        return list(unknown_keys(table, Config))
    return list(unknown_keys(table, Recipe, "repos.NAME"))


def test_every_toml_example_has_only_keys_that_exist():
    assert mistakes_in_toml("[repos.a.services.b]\nredy = 1") == ["repos.NAME.services.NAME.redy"]
    assert mistakes_in_toml("cheks = []") == ["repos.NAME.cheks"]
    mistakes = [(place, key) for place, text in examples("toml") for key in mistakes_in_toml(text)]
    assert mistakes == []


def mistakes_in_commands(text):
    """Yields each unknown command or option that an example gives to `shiftboss`."""
    typed = r"^(?:\$ )?(?:\w+=\S+ )*shiftboss (.*)"
    for line in re.findall(typed, text.replace("\\\n", " "), re.MULTILINE):
        words = shlex.split(line, comments=True)
        if command := COMMANDS.get(" ".join(words[:2])) or COMMANDS.get(words[0]):
            options = {word for word in words if re.fullmatch(r"--?[a-z-]+", word)}
            yield from sorted(options - options_of(command))
        else:
            yield words[0]


def test_every_example_of_a_command_has_only_options_that_exist():
    wrong = "$ shiftboss plan ls \\\n  --limt 1\nshiftboss lss"
    assert list(mistakes_in_commands(wrong)) == ["--limt", "lss"]
    assert [
        (place, mistake)
        for place, text in examples("sh", "console", "text")
        for mistake in mistakes_in_commands(text)
    ] == []
