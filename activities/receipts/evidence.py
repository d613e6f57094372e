"""Writes a change's receipt: its verdict, and the doubts that its trials and its diff raise."""

from activities.receipts import proof_of_tests
from activities.receipts.base_results import kept_results
from activities.receipts.base_tests_trial import try_base_tests
from activities.receipts.examination import Examination
from activities.receipts.flaky_tests import judge_flaky
from activities.receipts.planted_trial import try_planted_tests
from activities.receipts.reading import findings_in_diff
from activities.receipts.untested_hunks import find_untested
from adapters.concurrency import in_thread
from domain.receipts import base_tests, comparison, doctests, side_effects
from domain.receipts.findings import Findings
from domain.receipts.receipt import Check, Receipt, Verdict, judge


async def write_receipt(exam: Examination, summary: str) -> Receipt:
    """Returns the change's receipt, after whatever extra runs its diff and its results call for."""
    recipe = exam.context.task.recipe
    receipt = await _first_verdict(exam, summary)
    is_accepted = receipt.verdict in (Verdict.VERIFIED, Verdict.NO_WORSE)
    makes_extra_runs = recipe.proof != "off"
    has_new_tests = await in_thread(proof_of_tests.has_new_tests, exam.files)
    receipt = receipt.but(proof=None if has_new_tests else "no_new_tests")

    findings = await judge_flaky(exam)
    if receipt.verdict is Verdict.NO_WORSE:
        findings += comparison.doubts_about_no_worse(exam.now, await exam.base())
    if is_accepted and makes_extra_runs:
        findings += await _look_for_a_gamed_pass(exam)
        if has_new_tests:
            receipt = receipt.but(proof=await proof_of_tests.prove(exam))
    if is_accepted and recipe.proof == "hunks":
        untested, more = await find_untested(exam)
        receipt = receipt.but(untested=untested)
        findings += more
    findings += await findings_in_diff(exam.context, exam.change, exam.files, makes_extra_runs)

    tests = await in_thread(comparison.summarize, exam.now, exam.known_base, exam.files.paths)
    return receipt.but(tests=tests).with_findings(findings.doubts, findings.notes)


async def _first_verdict(exam: Examination, summary: str) -> Receipt:
    """Returns a receipt with the verdict, which the checks on the change and on its base decide."""
    recipe = exam.context.task.recipe
    now = exam.now
    if not now.passed or (now.cases and recipe.proof != "off"):
        await exam.base()
    elif now.cases and not exam.known_base:
        exam.known_base = await kept_results(exam.context, exam.change.base_commit)

    checks = [await _compared_with_base(exam, check) for check in now.checks]
    checks = [check.but(source=exam.context.task.source_of(check.command)) for check in checks]
    receipt = await in_thread(judge, exam.change, summary, checks, recipe.protected or ())
    base = exam.known_base
    if not base or exam.change.objections or not comparison.breaks_nothing_more(now, base):
        return receipt
    is_excused = not any(check.cannot_start or _is_unmet(exam, check) for check in checks)
    if recipe.on_red_base == "accept" and is_excused:
        receipt = receipt.but(verdict=Verdict.NO_WORSE if receipt.files else Verdict.NO_CHANGE)
    return receipt.but(fails_like_base=comparison.fails_alike(now, base))


def _is_unmet(exam: Examination, check: Check) -> bool:
    """Tells whether a check that was added for this very work still fails.

    Such a check is expected to fail on the base, so a red base does not excuse it.
    """
    is_added = check.command in exam.context.task.spec.added_checks
    return is_added and check.source in ("plan", "request") and not check.passed


async def _compared_with_base(exam: Examination, check: Check) -> Check:
    """Marks a failed check, install, set-up or service with whether it fails on the base too."""
    if check.passed:
        return check
    base = await exam.base()
    fails_on_base = base.could_not_run if exam.now.could_not_run else base.fails(check.command)
    return check.but(fails_on_base=fails_on_base)


async def _look_for_a_gamed_pass(exam: Examination) -> Findings:
    """Runs the base's tests on the change, compares which tests ran, and plants failing ones."""
    findings, restored = await try_base_tests(exam)
    could_reach = await in_thread(side_effects.source_could_reach_the_runner, exam.files)
    if could_reach and await exam.has_tests():
        await exam.base()
    if base := exam.known_base:
        findings += await in_thread(doctests.doubts_about_edits, exam.files, exam.now, base)
        silenced = await in_thread(base_tests.silenced_tests, exam.files, exam.now, base, restored)
        if silenced:
            files = await exam.read(exam.change.base_commit, {case.file for case in silenced})
            texts = {path: text for path, (_, text) in files.items()}
            findings += base_tests.judge_silenced(silenced, base, texts)
        if could_reach and not findings.doubts:
            findings += await try_planted_tests(exam)
    return findings
