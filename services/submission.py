"""Checks a request for a task against the config and this machine's files, before anything is made."""

import shutil
from datetime import UTC, datetime
from pathlib import Path

from adapters import tracing
from adapters.config_loader import locate
from adapters.data_folder import DataFolder
from adapters.git.origin import Origin
from adapters.workspace import source_of_copy
from domain.config import LOGINS, NO_MODEL, Config
from domain.errors import BadInput
from domain.parsing import suggest
from domain.task.model import Task
from domain.task.request import NewTask, new_task


def draft_task(
    request: NewTask, config: Config, data: DataFolder, alias: str, check_model: bool = True
) -> Task:
    """Where nobody waits for the answer, a missing model is better said by a failed task."""
    given = request.repo or config.orchestrator.default_repo
    repo = existing_repo(given, config) if given else str(data.new_repo(alias))
    task = new_task(request, config, repo, alias, datetime.now(UTC)).but(trace=tracing.current())
    for path in task.spec.copy_files:
        source_of_copy(Path(config.repo(repo).url), path)
    agent = config.agent(task.spec.agent)
    needs_model = task.spec.mode == "ssh_cli" and not agent.is_opaque and not task.spec.login
    if check_model and needs_model and agent.model not in config.models:
        raise BadInput(
            f"The agent `{task.spec.agent}` needs a model. {NO_MODEL}{_logins(task.spec.search_path)}"
        )
    return task


def _logins(search_path: str | None) -> str:
    installed = [
        name for name, program in LOGINS.items() if shutil.which(program, path=search_path)
    ]
    if not installed:
        return " Neither Codex nor Claude Code is installed; `--agent shell` needs no model."
    return (
        f"\nOr use the login of an installed CLI ({', '.join(installed)}): add `--agent {installed[0]} --login`, "
        f'or put this line first in the config: agents.{installed[0]}.auth = "login"'
    )


def existing_repo(given: str, config: Config) -> str:
    repo = given if given in config.repos else locate(given, Path.cwd())
    try:
        Origin(config.repo(repo).url).check_exists()
    except BadInput:
        if repo == given or "/" in given:
            raise
        raise BadInput(
            f"`{given}` is neither a repo's path nor a configured repo. {suggest(given, config.repos)}"
        ) from None
    return repo
