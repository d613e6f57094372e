"""Prepare: the branch in the mirror, a clone of it that is set up, and the attempt's token."""

import json
import os
import shlex
import shutil
from dataclasses import replace
from datetime import UTC, datetime, timedelta

from activities.task import remote_attempt
from activities.task.api_availability import gateway_url
from activities.task.clones import changed_files, make_clone, set_up
from activities.task.collect import clear
from activities.task.context import NOT_WORK, TOKEN, StageContext
from adapters import logs
from adapters.concurrency import in_thread
from adapters.files import make_way
from adapters.git import snapshot, submodules
from adapters.git.clone import configure
from adapters.git.mirror import create_bare
from adapters.git.runner import join_paths
from adapters.workspace import ATTEMPT
from domain.errors import Refusal
from domain.generated_files import BY_PRODUCTS, as_pattern, by_product
from domain.receipts.receipt import explain_failures
from domain.task import attempt_tokens
from domain.task.commands import Abandoned, Prepared
from domain.task.model import Base, Failure, Hold, Stage
from domain.text import name_some


async def prepare(step: StageContext) -> Prepared | Abandoned:
    if step.site.recall(ATTEMPT) not in (
        None,
        str(step.task.attempt_number),
    ):  # the last clean-up failed
        await clear(step.resources, step.site)
        if step.task.attempt.at_outpost:
            step.site.post.open()
    if held := _short_of_disk(step) or await _shared_budget_spent(step):
        return Abandoned(attempt=step.task.attempt_number, stage=Stage.PREPARE, failure=held)
    step.site.remember(ATTEMPT, str(step.task.attempt_number))
    base, start = await _open_branch(step)
    if (
        claimant := step.task.attempt.self_run and step.task.attempt.claimant
    ):  # it clones for itself
        return Prepared(
            attempt=step.task.attempt_number,
            base=base,
            start_commit=start,
            token_hash=claimant.token_hash,
        )
    step = replace(step, task=step.task.but(base=base))
    notices = await _missing_content(step, await make_clone(step, step.workspace, start))
    step = replace(step, task=step.task.but(current=step.task.attempt.but(notices=notices)))
    if not (token := step.site.recall(TOKEN)):
        token = attempt_tokens.mint(step.task.alias)
        await _connect_to_mirror(step, token)
        for notice in notices:
            logs.note(step.log, notice)
        step.site.remember(TOKEN, token)

    if remote := step.is_remote(step.workspace):
        await in_thread(_exclude, step, [])
        await remote_attempt.send_clone(step, token)
    if failed := await set_up(step, step.workspace, step.log):
        if start == base.commit:
            raise Refusal(f"The set-up {explain_failures([failed])[0]}")
        # Earlier work on the branch may have broken it, and only the agent can mend that.
        notices += (f"The agent started without its set-up: {failed.describe_failure()}",)
    if not remote:
        await _mark_what_is_not_work(step)
    elif step.task.recipe.setup or step.repo.cache:
        await remote_attempt.mark_set_up(step, start)
    number, digest = step.task.attempt_number, attempt_tokens.digest(token)
    return Prepared(
        attempt=number, base=base, start_commit=start, token_hash=digest, notices=notices
    )


def _short_of_disk(step: StageContext) -> Failure | None:
    floor = step.resources.config.limits.free_disk_bytes
    if step.site.recall(ATTEMPT) or step.resources.free_bytes >= floor:
        return None
    reason = f"Less than {floor:,} bytes of disk are free (`limits.free_disk_bytes`)."
    until = datetime.now(UTC) + timedelta(seconds=min(5 << min(step.task.times_held, 6), 300))
    return Failure(reason=reason, hold=Hold(waiting_for="disk", until=until, reason=reason))


async def _shared_budget_spent(step: StageContext) -> Failure | None:
    """Then there is no point in cloning. A script may need no model, so it finds out if it calls one."""
    caps = step.resources.config.budget.shared_caps
    if (
        not caps
        or step.task.attempt.self_run
        or step.agent.harness == "shell"
        or step.task.spec.login
    ):
        return None
    standing = await step.resources.store.ledger.standing(None, caps)
    return next((cap.failure(datetime.now(UTC)) for cap in standing if cap.spent >= cap.size), None)


async def _open_branch(step: StageContext) -> tuple[Base, str]:
    """Done once, so that a second try agrees with the clone that the first one made."""
    if opened := step.site.recall("opened"):
        start, _, stored = opened.partition(" ")
        return Base.model_validate_json(stored), start
    own_repo = step.resources.data.new_repo(step.task.alias)
    if step.task.spec.repo == str(own_repo) and not own_repo.exists():
        await create_bare(own_repo)
    base, start = await step.branch.open()
    if step.task.attempt_number > 1:
        logs.note(step.log, f"attempt {step.task.attempt_number}")
    step.site.remember("opened", f"{start} {base.model_dump_json()}")
    return base, start


async def _missing_content(step: StageContext, empty_submodules: list[str]) -> tuple[str, ...]:
    notices = []
    if empty_submodules:
        notices.append(
            f"These submodules could not be fetched, and are missing: {name_some(empty_submodules)}."
        )
    if pointers := await submodules.lfs_files(step.workspace.clone):
        notices.append(
            f"Git LFS content is missing; these files hold only pointers: {name_some(pointers)}."
        )
    return tuple(notices)


async def _connect_to_mirror(step: StageContext, token: str) -> None:
    """So that a plain `git commit` and `git push` work."""
    url, task, identity = await gateway_url(step.resources), step.task, step.resources.identity
    credentials = step.workspace.home / ".git-credentials"
    credentials.write_text(url.replace("://", f"://agent:{token}@", 1) + "\n")
    settings: dict[tuple[str, ...], dict[str, str]] = {
        ("remote", "origin"): {
            "url": f"{url}/git/{task.alias}.git",
            "fetch": "+refs/heads/*:refs/remotes/origin/*",
        },
        ("branch", task.branch): {"remote": "origin", "merge": f"refs/heads/{task.branch}"},
        ("credential",): {"helper": f"store --file={shlex.quote(str(credentials))}"},
        ("user",): {"name": identity.name, "email": identity.email},
    }
    configure(step.workspace.clone, settings)


async def _mark_what_is_not_work(step: StageContext) -> None:
    """What Shiftboss and the set-up wrote is hidden from `git add`, and collect skips it unless it changes."""
    clone = step.workspace.clone
    written: list[str] = []
    # With attributes, a file can differ from its commit as soon as it is checked out.
    if step.task.recipe.setup or step.repo.cache or (clone / ".gitattributes").exists():
        git, files = await changed_files(step, step.workspace)
        written = files.changed + [
            path for path in files.untracked if not by_product(path, files.folders)
        ]
        if files.changed and not files.conflicted:  # hides them from `git commit -a`
            await git.run(
                "update-index",
                "--assume-unchanged",
                "-z",
                "--stdin",
                stdin=join_paths(files.changed),
            )
            shutil.copy2(git.environment["GIT_INDEX_FILE"], make_way(clone, ".git/index"))
    step.site.remember(
        NOT_WORK, json.dumps({path: snapshot.fingerprint(clone / path) for path in written})
    )
    await in_thread(_exclude, step, written)


def _exclude(step: StageContext, written: list[str]) -> None:
    exact = (
        as_pattern(path) for path in (*step.task.spec.copy_files, *written) if "\n" not in path
    )
    lines = "\n".join([*BY_PRODUCTS, *exact]) + "\n"
    make_way(step.workspace.clone, ".git/info/exclude").write_bytes(os.fsencode(lines))
