"""GitHub and GitHub Enterprise Server, with a token."""

from pydantic import BaseModel

from adapters.forges.http import Manners
from adapters.forges.rest import RestProject, of_branch
from adapters.forges.wire import Event, read
from domain.config import Forge
from domain.errors import ForgeRefusal
from domain.forge import FailedRun, Labelling, LineComment, PullDetails, Review

_HEADERS = {"Accept": "application/vnd.github+json", "X-GitHub-Api-Version": "2022-11-28"}


class _App(BaseModel):
    slug: str = ""


class _Output(BaseModel):
    title: str | None = None
    summary: str | None = None
    text: str | None = None


class _CheckRun(BaseModel):
    id: int
    name: str
    status: str
    conclusion: str | None = None
    html_url: str | None = None
    output: _Output = _Output()
    app: _App | None = None

    def failed_run(self) -> FailedRun:
        output = "\n".join(text for _, text in self.output if text)
        job = self.id if self.app and self.app.slug == "github-actions" else None
        return FailedRun(name=self.name, output=output, url=self.html_url or "", job=job)


class GitHubProject(RestProject):
    source = "github"
    line_field = "line"
    verdicts = {"CHANGES_REQUESTED": True, "APPROVED": False}

    @staticmethod
    def manners(settings: Forge) -> Manners:
        usual = "https://api.github.com" if settings.url.lower() == "https://github.com" else f"{settings.url}/api/v3"
        return Manners(settings.api_url or usual, _HEADERS, ("per_page", 100), 1, writes_an_hour=500)

    async def labellers(self, number: int) -> dict[str, Labelling]:
        events = (read(Event, one) for one in await self.http.pages(f"{self.path}/issues/{number}/events"))
        given = (event for event in events if event.kind == "labeled")
        return {event.label.name: event.labelling for event in given if event.label}

    async def find_pull(self, branch: str, base: str) -> PullDetails | None:
        head = f"{self.name.partition('/')[0]}:{branch}"
        return of_branch(await self.http.pages(f"{self.path}/pulls", head=head, state="all"), branch)

    async def merge(self, number: int, commit: str) -> None:
        await self.http.write(
            "PUT", f"{self.path}/pulls/{number}/merge", sha=commit, merge_method=self.settings.merge_method
        )

    async def line_comments(self, number: int, review: Review) -> list[LineComment]:
        """Not `position`, which counts the diff's lines."""
        found = await self._line_comments(number, review)
        return [
            LineComment(path=one.path, line=one.line or one.original_line, text=one.comment().text) for one in found
        ]

    async def failed_runs(self, commit: str) -> list[FailedRun] | None:
        statuses = await self._failed_statuses(commit)
        try:
            found = await self.http.pages(f"{self.path}/commits/{commit}/check-runs", "check_runs")
        except ForgeRefusal as refusal:
            if refusal.status != 403:  # a fine-grained token may not read them
                raise
            found = []
        runs = [read(_CheckRun, one) for one in found]
        if statuses is None or any(run.status != "completed" for run in runs):
            return None
        return statuses + [run.failed_run() for run in runs if run.conclusion in ("failure", "timed_out")]

    async def log_of(self, run: FailedRun, commit: str) -> str:
        return await self._job_log(run.job) if run.job else ""
