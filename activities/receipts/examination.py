"""Holds a checked change and its results, and builds the trials that examine it further."""

from collections.abc import Iterable
from dataclasses import dataclass

from activities.receipts.base_results import results_on_base
from activities.receipts.trials import Trial
from activities.task.context import StageContext
from adapters.concurrency import in_thread
from adapters.git import blobs
from domain.code_review.diffs import Entry
from domain.receipts.changed_files import ChangedFile, ChangedFiles
from domain.receipts.project_conventions import may_hold_tests
from domain.receipts.receipt import Change
from domain.receipts.results import Results, Selection

FileEntries = dict[str, Entry | None]  # to lay over a commit; None removes a path

_LEAST_SECONDS = 60  # that a check may take in an extra run
_TIME_LIMIT_FACTOR = 4  # times the usual run


@dataclass
class Examination:
    """A change whose checks have run, with its base's results once something has needed them."""

    context: StageContext
    change: Change
    files: ChangedFiles
    now: Results  # of the checks on the change itself
    known_base: Results | None = None

    async def base(self) -> Results:
        """Returns how the checks go on the change's base."""
        if self.known_base is None:
            self.known_base = await results_on_base(self.context, self.change.base_commit)
        return self.known_base

    async def has_tests(self) -> bool:
        """Tells whether the base has any file that a runner would collect tests from."""
        paths = await blobs.entries_of(self.context.branch.mirror.git, self.change.base_commit)
        patterns = self.context.repo.tests
        return await in_thread(any, (may_hold_tests(path, patterns) for path in paths))

    def name(self, purpose: str) -> str:
        """Returns the name of the trial that has this purpose."""
        return f"{purpose}-{self.change.commit[:12]}"

    def trial(
        self,
        purpose: str,
        commit: str,
        files: FileEntries | None = None,
        only: Selection | None = None,
    ) -> Trial:
        """Returns an extra run of the checks, which is cut off if it takes far longer than usual.

        A mix of two commits can hang, as a new test of an endless loop does on the base.
        """
        usual = max(self.now.seconds, self.known_base.seconds if self.known_base else 0)
        seconds = max(_LEAST_SECONDS, _TIME_LIMIT_FACTOR * usual)
        return Trial(self.name(purpose), commit, files or {}, only=only, seconds=seconds)

    async def entry_for(self, text: str, mode: str) -> Entry:
        """Returns the entry of a file with this text, for a trial."""
        return await blobs.write_text(self.context.branch.mirror.git, text, mode)

    async def read(self, commit: str, paths: Iterable[str]) -> dict[str, tuple[Entry, str]]:
        """Returns the entry and the text of each of these files that the commit has."""
        git = self.context.branch.mirror.git
        entries = await blobs.entries_of(git, commit)
        wanted = {path: entries[path] for path in paths if path in entries}
        texts = await blobs.read_texts(git, (entry.blob for entry in wanted.values()))
        return {path: (one, texts[one.blob]) for path, one in wanted.items() if one.blob in texts}


def as_on_base(files: list[ChangedFile]) -> FileEntries:
    """Returns the entries that undo the changes to these files."""
    removed: FileEntries = {file.path: None for file in files}
    old = [file.diff for file in files if file.diff.status != "A"]
    return removed | {diff.old_path: diff.old for diff in old}


def as_changed(files: list[ChangedFile]) -> FileEntries:
    """Returns the entries that make the changes to these files."""
    removed: FileEntries = {file.diff.old_path: None for file in files}
    return removed | {file.path: file.diff.new for file in files if file.diff.status != "D"}
