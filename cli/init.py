"""`init`: looks at the repo and this machine, and writes two short config files."""

import json
import os
import shutil
import sys
from pathlib import Path
from typing import Annotated

import platformdirs
import typer

from adapters.config_file import ConfigFile, find_in_any_case
from adapters.files import write_whole
from adapters.terminal import say, styled
from cli import options
from cli.checkout import Checkout
from cli.detect_project import Guess, guesses
from domain.errors import BadInput
from domain.llm.known_providers import KNOWN, key_variable

_KEYS = [key_variable(provider) for provider in KNOWN]
_AGENTS = {
    "claude-code": "claude",
    "codex": "codex",
    "opencode": "opencode",
}  # in order of preference


def init(
    yes: Annotated[
        bool, typer.Option("--yes", "-y", help="Write what is missing without asking.")
    ] = False,
    force: Annotated[
        bool, typer.Option("--force", help="Replace the repo's file if it exists.")
    ] = False,
    config: options.Config = None,
    data: options.Data = None,
) -> None:
    """Propose a set-up and checks for this repo, and an agent. It overwrites nothing unless told.

    Example: shiftboss init
    """
    if (checkout := Checkout.around(Path())) is None:
        raise BadInput(
            "This folder is not in a git checkout. Go to your project, or run `git init` and commit."
        )
    found, keys = guesses(checkout.root), [name for name in _KEYS if os.environ.get(name)]
    agents = [name for name, program in _AGENTS.items() if shutil.which(program)]
    for what, names in (
        ("Project", [one.tool for one in found]),
        ("Agents", agents),
        ("Keys", keys),
    ):
        print(f"{what + ':':9}{', '.join(names) or 'none found'}")

    usual = platformdirs.user_config_path("shiftboss")
    recipe = find_in_any_case(checkout.root, ".shiftboss.toml") or checkout.root / ".shiftboss.toml"
    own = (config or find_in_any_case(usual, "config.toml") or usual / "config.toml").expanduser()
    is_new = _offer(recipe, _recipe(found), yes, None if force else "--force replaces it.")
    _offer(own, _config(agents, keys), yes, "It serves all your repos.")

    steps = {}
    if not keys and not {"claude-code", "codex"} & set(agents) and _needs_a_key(own):
        steps["export ANTHROPIC_API_KEY=..."] = f"or {' or '.join(_KEYS[1:])}"
        steps['shiftboss run --agent shell "date > notes"'] = (
            "or try a script, which needs no model"
        )
    if is_new:
        steps[f"git add {recipe.name} && git commit -m 'Add Shiftboss'"] = (
            "so that every task gets these checks"
        )
    steps |= {
        "shiftboss doctor": "tries the set-up and the checks as an agent meets them",
        'shiftboss run "Say what you want changed"': "",
    }
    print(
        "\nNext:\n"
        + "\n".join(
            f"  {command}  {styled(why and f'# {why}', 'dim')}".rstrip()
            for command, why in steps.items()
        )
    )


def _needs_a_key(config: Path) -> bool:
    try:
        return not ConfigFile.at(config).has_own_models()
    except BadInput:  # `doctor` comes next, and says what is wrong with it
        return True


def _offer(path: Path, text: str, yes: bool, if_it_exists: str | None) -> bool:
    """With nothing to say if it exists, it is replaced."""
    if os.path.lexists(path) and if_it_exists:
        print(f"\n{path} exists, and stays as it is. {if_it_exists}")
        return False
    print(
        f"\n{styled(str(path), 'bold')}\n"
        + "\n".join(f"  {line}".rstrip() for line in text.splitlines())
    )
    if not yes and sys.stdin.isatty() and not typer.confirm("Write it?", default=True):
        return False
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        write_whole(path, text)  # and not through a link
    except OSError as error:
        raise BadInput(f"Cannot write {path}: {error.strerror}.") from None
    say("Written.", "green")
    return True


def _recipe(found: list[Guess]) -> str:
    setup, checks = (
        " && ".join(one.setup for one in found if one.setup),
        [one.check for one in found if one.check],
    )
    return "\n".join([
        "# Runs in each fresh clone: before the agent, and again before the checks.",
        f"setup = {json.dumps(setup, ensure_ascii=False)}" if setup else '# setup = "make deps"',
        "# A branch is verified only if all of these pass." + " None was found, so add yours." * (not checks),
        f"checks = {json.dumps(checks)}" if checks else '# checks = ["make test"]',
        "# A change to these paths is a warning on the receipt.",
        '# protected = ["migrations"]\n',
    ])  # fmt: skip


def _config(agents: list[str], keys: list[str]) -> str:
    with_login = [name for name in agents if name != "opencode"]
    agent = next(iter(agents if keys else with_login), "coder")
    lines = [
        "[orchestrator]",
        f'default_agent = "{agent}"  # or {", ".join(name for name in ("coder", *_AGENTS) if name != agent)}',
    ]
    lines += ["max_running = 4  # tasks at once", ""]
    if not keys and with_login:
        lines += [
            f"[agents.{agent}]",
            'auth = "login"  # your subscription. With an API key, remove this line.',
            "",
        ]
    lines += [
        f"# The model comes from {keys[0] if keys else 'an API key'} in the environment, or from [models].",
        "",
    ]
    return "\n".join([*lines, "[budget]", "task_usd = 5.0", "daily_usd = 50.0\n"])
