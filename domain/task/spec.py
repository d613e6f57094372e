"""What a task was asked to do, and the commit that it starts from."""

from typing import Literal

from domain.access.names import ADMIN
from domain.forge.model import Issue
from domain.task.attachments import Attachment
from domain.task.recipe import Recipe
from domain.values import Value

PriorityName = Literal["low", "normal", "high", "urgent"]
# With `ssh_cli` Shiftboss starts the agent. With `http_pull` a fleet member asks for the task.
Mode = Literal["ssh_cli", "http_pull"]
# The result task of a plan checks and delivers the branch on which the steps have landed.
PlanRole = Literal["planner", "step", "result"]

_RANKS = {"low": -10, "normal": 0, "high": 10, "urgent": 20}


class Spec(Value):
    """What was asked for. The prompt is stored apart, because it can run to megabytes."""

    title: str
    agent: str
    repo: str  # a configured name, a URL or a path
    # Where the repo was when the task was made, without credentials. It names the mirror.
    address: str
    base: str | None = None
    base_commit: str | None = None
    recipe: Recipe = Recipe()
    required_checks: tuple[str, ...] = ()  # the repo's, which run beside the recipe's checks
    repo_file: Recipe | None = None  # stands in for the base commit's .shiftboss.toml
    copy_files: tuple[str, ...] = ()
    search_path: str | None = None  # the PATH of the set-up, the agent and the checks
    deliver: bool = True
    priority: PriorityName | int = "normal"
    labels: tuple[str, ...] = ()
    depends_on: tuple[str, ...] = ()
    timeout_seconds: float = 1800
    max_retries: int = 2
    require_change: bool = False
    budget_usd: float | None = None
    budget_tokens: int | None = None
    login: bool = False  # the agent uses the user's own login, past the gateway
    mode: Mode = "ssh_cli"
    issue: Issue | None = None
    pull_request: bool = False  # delivery opens a pull request
    race: str | None = None  # the id of a race, whose entries share one budget
    # The original `agent` and `login`, while a fleet member's own agent stands in.
    replaced: tuple[str, bool] | None = None
    folder: str = ""  # of the clone, where the agent starts
    branch: str | None = None  # the whole name, if the request gave one
    branch_template: str | None = None  # the repo's, when the branch got its name
    stack_on: str | None = None  # the id of the task whose commit it starts from
    auto_merge: bool = False
    repair_rounds: int = 0  # that the merge queue may give it, if it joins by itself
    attachments: tuple[Attachment, ...] = ()  # their bytes are stored apart
    owner: str = ADMIN
    added_checks: tuple[str, ...] = ()  # a developer's or a plan's, which run after all others
    checks_source: Literal["request", "config"] | None = None  # of `recipe.checks`
    # For a developer's task: the repo's own base, whose .shiftboss.toml holds on every other.
    recipe_from: str | None = None
    plan: str | None = None  # the id of a plan, whose tasks share one budget
    plan_role: PlanRole | None = None
    plan_base: str | None = None  # the commit at which its plan's branch began
    accepted_doubts: tuple[str, ...] = ()  # about work that it holds, for each of its receipts

    @property
    def repo_id(self) -> str:
        """What a key's list of repos is matched against: the repo's name, or else its address."""
        return repo_id_of(self.repo, self.address)

    @property
    def account(self) -> str | None:
        """The id of the race or the plan whose budget the task spends, if any."""
        return self.race or self.plan

    def known_cost(self, metered_usd: float | None) -> float | None:
        """Returns the task's cost, given what the gateway metered, or None if it is unknown.

        An agent that uses a login calls its model without the gateway.
        """
        return None if self.login else metered_usd

    @property
    def rank(self) -> int:
        """The priority as a number. A higher rank gets a slot sooner."""
        return _RANKS[self.priority] if isinstance(self.priority, str) else self.priority


def repo_id_of(repo: str, address: str) -> str:
    """Returns a repo's name if `repo` is one, and otherwise its address."""
    return address if "/" in repo or ":" in repo else repo


class Stack(Value):
    """What lies below a base that is another task's commit."""

    parent: str  # that task's id
    commit: str  # of the origin, from which the stack's first task started
    branch: str | None  # on which the stack lands


class Base(Value):
    """The commit where the branch starts.

    It is looked up once. Only a stack's parent, the merge queue and `retry --base` change it.
    """

    commit: str
    branch: str | None  # None for a tag or a bare commit
    recipe: Recipe = Recipe()
    stack: Stack | None = None
    plan_base: str | None = None  # as in `Spec`, if this is a commit of a plan's branch

    @property
    def target(self) -> str | None:
        """The branch on which the task's work is to land."""
        return self.stack.branch if self.stack else self.branch

    @property
    def trusted_commit(self) -> str:
        """The newest commit below the task that has no other task's unmerged work."""
        return self.stack.commit if self.stack else self.plan_base or self.commit

    def is_at(self, other: "Base | None") -> bool:
        """Tells whether two bases are the same commit of the same branch."""
        return other is not None and (self.commit, self.branch) == (other.commit, other.branch)
