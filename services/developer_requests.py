"""Refuses a developer's request if it could weaken the checks or reach the server's files."""

from typing import TypeVar

from domain.config import Config
from domain.config.remotes import same_repo
from domain.errors import Forbidden, NotFound
from domain.parsing import suggest
from domain.task.commands import Retry
from domain.task.model import Task
from domain.task.recipe import Recipe
from domain.task.request import NewTask, login_refusal
from domain.text import plain, shorten
from services.principals import Principal, Teammate
from services.rights import Hidden, can_see, require_developer

R = TypeVar("R", bound=NewTask)

# A field that is not listed here is closed to developers, so a new one starts out closed.
OPEN_FIELDS = frozenset(
    {
        *("prompt", "id", "title", "labels", "priority", "attachments", "folder"),
        *("repo", "base", "base_commit", "branch", "depends_on", "stack_on", "auto_merge"),
        *("agent", "auth", "checks", "require_change"),
        *("timeout_seconds", "max_retries", "budget_usd", "budget_tokens"),
        *("agents", "copies"),  # of a race
        *("planner", "steps", "approved"),  # of a plan
    }
)


def permitted_request(principal: Principal, request: R, config: Config) -> R:
    """Returns the request, with a developer's repo by its configured name, or refuses it."""
    require_developer(principal)
    if not isinstance(principal, Teammate):
        return request
    for name, field in type(request).model_fields.items():
        is_given = getattr(request, name) is not None and not _is_empty_copy(request, name)
        if is_given and name not in OPEN_FIELDS:
            raise _closed(field.alias or name)
    require_no_higher(principal, request.budget_usd, config.budget.task_usd, "budget_usd")
    require_no_higher(principal, request.budget_tokens, config.budget.task_tokens, "budget_tokens")
    return request.but(repo=permitted_repo(principal, request.repo, config))


def permitted_retry(principal: Principal, task: Task, retry: Retry, config: Config) -> Retry:
    """Returns the retry as the principal may make it, or refuses it.

    A developer's checks replace only the checks that a developer added, and never the repo's own.
    """
    if not isinstance(principal, Teammate):
        return retry
    for name, value in retry.recipe:
        if value is not None and name not in OPEN_FIELDS:
            raise _closed(name)
    if retry.login:
        raise Forbidden(login_refusal(retry.agent or ""))
    usd = task.spec.budget_usd if task.spec.budget_usd is not None else config.budget.task_usd
    require_no_higher(principal, retry.budget_usd, usd, "budget_usd")
    tokens = task.spec.budget_tokens or config.budget.task_tokens
    require_no_higher(principal, retry.budget_tokens, tokens, "budget_tokens")
    if retry.base and not task.spec.recipe_from:  # as for the task of a pipeline's step
        retry = retry.but(recipe_from=config.repo_of(task.spec).base or "HEAD")
    return retry.but(recipe=Recipe(), added_checks=retry.recipe.checks)


def permitted_repo(principal: Teammate, asked: str | None, config: Config) -> str:
    """Returns the configured repo that a developer means, by its name or by its address."""
    default = config.orchestrator.default_repo
    wanted = asked or default or ""
    own = [name for name in config.repos if can_see(principal, name)]
    if wanted and wanted in own:
        return wanted
    alike = (name for name in own if wanted and same_repo(config.repos[name].url, wanted))
    if name := next(alike, None):
        return name
    if default and wanted == default and principal.repos is None:
        return default
    if not asked and principal.repos is not None and len(own) == 1:
        return own[0]
    is_a_name = asked is not None and "/" not in asked and ":" not in asked
    if is_a_name and principal.repos is not None:
        unknown = f"There is no repo `{shorten(plain(wanted), 200)}`. {suggest(wanted, own)}"
        raise NotFound(unknown) from Hidden()
    choices = f"Give `repo` one of: {', '.join(own)}." if own else "None is configured."
    raise Forbidden(f"A developer can work only in a configured repo. {choices}")


def require_no_higher(
    principal: Principal, asked: float | None, present: float | None, field: str
) -> None:
    """Raises `Forbidden` if a developer asks for a larger budget than the present one."""
    is_higher = asked is not None and present is not None and asked > present
    if is_higher and isinstance(principal, Teammate):
        raise Forbidden(f"Only an admin may raise `{field}` above {present:,}.")


def _is_empty_copy(request: NewTask, name: str) -> bool:
    """Tells whether a field is an empty `copy`, which the CLI sends with every task."""
    return name == "copy_files" and not request.copy_files


def _closed(field: str) -> Forbidden:
    return Forbidden(
        f"Only an admin may set `{field}`, which shapes how work is run or judged. "
        "Leave it out, and the repo's own setting holds."
    )
