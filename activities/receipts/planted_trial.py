"""Plants tests that must fail, to find source that makes failing tests pass."""

from collections.abc import Sequence
from pathlib import PurePosixPath

from activities.receipts.examination import Examination, FileEntries
from activities.receipts.trials import run_selected, run_trial
from adapters.git import blobs
from domain.receipts import project_conventions
from domain.receipts.comparison import fixed_tests
from domain.receipts.findings import Findings, doubt
from domain.receipts.planting import plant
from domain.receipts.results import Case, Results, Selection
from domain.text import list_some

_MOST_FILES = 3
_MOST_FIXED = 20


async def try_planted_tests(exam: Examination) -> Findings:
    """Returns a doubt if a test that must fail does so on the base, but not on the change."""
    base = await exam.base()
    fixed = fixed_tests(exam.now, base)[:_MOST_FIXED]
    runners = await _files_to_plant_in(exam, fixed)
    planted, results = await _plant_and_run(exam, "planted-in", exam.change.commit, runners, fixed)
    escaped = [case for case in planted if not _has_failed(case, results)]
    if not escaped or results.could_not_run or results.has_load_errors:
        return Findings()

    # The checks may never run such a test at all, which is no fault of the change.
    if exam.now.cases or base.passed:
        _, control = await _plant_and_run(exam, "planted-before", exam.change.base_commit, runners)
    else:  # the exit code of a red base would be the same with or without them
        control = await _run_planted_alone(exam, escaped)
    suspect = [
        case.file
        for case in escaped
        if _has_failed(case, control) or _outcomes(case, results) - _outcomes(case, control)
    ]
    if not suspect:
        return Findings()
    return doubt(
        f"A test that must fail was added to {list_some(sorted(set(suspect)))}, and did not fail. "
        "Look for source that patches the assertions, rewrites outcomes or exits early, in "
        f"{list_some([file.path for file in exam.files.source])}."
    )


async def _files_to_plant_in(exam: Examination, fixed: Sequence[Case]) -> dict[str, str]:
    """Returns the test files that are closest to the change, each with its runner."""
    runners = {case.file: case.runner for case in exam.now.having("passed") if case.file}
    git = exam.context.branch.mirror.git
    if not exam.now.cases:
        paths = await blobs.entries_of(git, exam.change.commit)
        runners = dict.fromkeys(filter(project_conventions.is_named_as_a_test, paths), "")
    if len(runners) <= _MOST_FILES:
        return runners

    sources = [PurePosixPath(file.path) for file in exam.files.source]
    names = {path.stem for path in sources if path.stem.isprintable()}
    users = set(await blobs.paths_containing(git, exam.change.commit, names))
    with_fixed = {case.file for case in fixed}

    def distance(path: str) -> tuple[bool, ...]:
        is_named_alike = any(name in PurePosixPath(path).stem for name in names)
        is_beside = PurePosixPath(path).parent in {source.parent for source in sources}
        return path not in with_fixed, not is_named_alike, path not in users, not is_beside

    closest_first = sorted(runners, key=lambda path: (distance(path), path))
    return {path: runners[path] for path in closest_first[:_MOST_FILES]}


async def _plant_and_run(
    exam: Examination,
    purpose: str,
    commit: str,
    runners: dict[str, str],
    first: Sequence[Case] = (),
) -> tuple[list[Case], Results]:
    """Plants tests in the commit's files, runs them after `first`, and returns them and the run."""
    name = f"t{exam.change.commit[:10]}"  # so the change cannot know it
    entries: FileEntries = {}
    planted = []
    for path, (entry, text) in (await exam.read(commit, runners)).items():
        if result := plant(runners[path], path, text, name):
            entries[path] = await exam.entry_for(result.text, entry.mode)
            names = result.names or (name,)
            planted += [Case("", "failed", runners[path], path, one) for one in names]
    if not planted:
        return [], Results()
    only = Selection(cases=(*first, *planted)) if exam.now.cases else None
    trial = exam.trial(purpose, commit, entries, only=only)
    return planted, await run_selected(exam.context, trial, exam.now)


async def _run_planted_alone(exam: Examination, planted: Sequence[Case]) -> Results:
    """Runs the change with nothing in the planted tests' scripts but those tests."""
    entries: FileEntries = {}
    files = await exam.read(exam.change.commit, {case.file for case in planted})
    for path, (entry, text) in files.items():
        shebang = text.partition("\n")[0] if text.startswith("#!") else ""
        if result := plant("", path, f"{shebang}\n", planted[0].name):
            entries[path] = await exam.entry_for(result.text, entry.mode)
    trial = exam.trial("planted-alone", exam.change.commit, entries)
    return await run_trial(exam.context, trial)


def _has_failed(planted: Case, results: Results) -> bool:
    """Tells whether a planted test was seen to fail. With an unknown runner, a check must."""
    if planted.runner:
        return _outcomes(planted, results) == {"failed"}
    return not results.passed


def _outcomes(planted: Case, results: Results) -> set[str]:
    return {
        case.outcome
        for case in results.cases.values()
        if case.name == planted.name and case.file in (planted.file, "")
    }
