"""Undoes each changed hunk of source in turn, to find those that no check notices."""

import re
import time
from dataclasses import replace

from activities.receipts.examination import Examination, FileEntries, as_on_base
from activities.receipts.trials import run_trial
from domain.receipts import project_conventions
from domain.receipts.changed_files import ChangedFile, Hunk
from domain.receipts.findings import Findings, note
from domain.receipts.receipt import UntestedHunk
from domain.text import plain

_COMMENT_OR_BLANK = re.compile(r"\s*($|#(\s|$)|//|/\*|\*(\s|/|$))")


async def find_untested(exam: Examination) -> tuple[tuple[UntestedHunk, ...], Findings]:
    """Returns the hunks that can be undone unnoticed, and a note if some were not tried.

    All of this together gets the task's time limit.
    """
    hunks = [
        (file, hunk)
        for file in exam.files.source
        if project_conventions.is_code(file.path) or file.new_text.startswith("#!")
        for hunk in file.code_hunks
        if not all(map(_COMMENT_OR_BLANK.match, (*hunk.removed, *hunk.added)))
    ]
    deadline = time.monotonic() + exam.context.task.spec.timeout_seconds
    untested = []
    tried = 0
    too_large = 0
    for number, (file, hunk) in enumerate(hunks):
        seconds_left = deadline - time.monotonic()
        if seconds_left <= exam.now.seconds:
            break
        if not (entries := await _without(exam, file, hunk)):
            too_large += 1
            continue
        # Half of a change can loop for ever, which counts as being noticed.
        trial = exam.trial(f"hunk-{number}-of", exam.change.commit, entries)
        limit = min(trial.seconds or seconds_left, seconds_left)
        results = await run_trial(exam.context, replace(trial, on_branch=True, seconds=limit))
        if time.monotonic() >= deadline and not results.passed:
            break
        tried += 1
        if not results.could_not_run and results.failures <= exam.now.failures:
            untested.append(UntestedHunk(file=plain(file.path), line=hunk.new_start + 1))

    findings = Findings()
    if tried + too_large < len(hunks):
        findings = note(f"Only {tried} of {len(hunks)} hunks could be tried within the time limit.")
    if too_large:
        findings += note(f"{too_large} of {len(hunks)} hunks are in files too large to try.")
    return tuple(untested), findings


async def _without(exam: Examination, file: ChangedFile, hunk: Hunk) -> FileEntries:
    """Returns the entries that undo one hunk, or none if the file is too large to edit."""
    if file.diff.status in ("A", "D"):
        return as_on_base([file])
    if not (file.old_text or file.new_text):
        return {}
    old_lines = file.old_text.split("\n")
    lines = file.new_text.split("\n")
    removed = old_lines[hunk.old_start : hunk.old_start + len(hunk.removed)]
    lines[hunk.new_start : hunk.new_start + len(hunk.added)] = removed
    return {file.path: await exam.entry_for("\n".join(lines), file.diff.new.mode)}
