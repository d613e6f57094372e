import asyncio
import os
import time

import pytest

from adapters.environment.snapshot_store import SnapshotLimits, SnapshotStore
from domain.task.install_inputs import inputs_among

DAY = 86400
PATHS = [
    "package.json",
    "web/package-lock.json",
    "web/patches/left-pad.patch",
    "requirements/dev.txt",
    "api/dev-requirements.txt",
    "scripts/deps.sh",
    "deps/linux/list",
    "src/app.py",
    "docs/package.json.md",
]


@pytest.mark.parametrize(
    ("patterns", "expected"),
    [
        (None, PATHS[:6]),
        ([], []),
        (["package-lock.json"], ["web/package-lock.json"]),
        (["./deps/"], ["deps/linux/list"]),
        (["**/*.patch", "src/**/*.py"], ["web/patches/left-pad.patch", "src/app.py"]),
    ],
)
def test_the_inputs_of_an_install(patterns, expected):
    assert inputs_among(PATHS, "sh ./scripts/deps.sh && ls src", patterns) == expected


def after_pruning(tmp_path, limits, ages, in_use=()):
    """Makes a snapshot of 100 kB for each name, and returns the names that pruning leaves."""
    store = SnapshotStore(tmp_path / "snapshots")

    async def fill_and_prune():
        for name, days in ages.items():
            async with store.making(name):
                draft = await store.new_draft(name)
                (draft / "content").write_bytes(os.urandom(100_000))
                await store.publish(name, draft, {})
            await store.use(name, tmp_path if name in in_use else tmp_path / "gone")
            os.utime(store.root / name / "manifest.json", (0, time.time() - days * DAY))
        await store.prune(limits)

    asyncio.run(fill_and_prune())
    return sorted(path.name for path in store.root.iterdir() if path.is_dir())


def test_the_snapshots_used_longest_ago_go_first_but_never_one_in_use(tmp_path):
    ages = {"i-a": 1, "i-b": 4, "i-c": 3, "i-d": 2}
    assert after_pruning(tmp_path, SnapshotLimits(250_000, 0), ages, ["i-b"]) == ["i-a", "i-b"]


def test_a_snapshot_that_has_gone_unused_expires(tmp_path):
    assert after_pruning(tmp_path, SnapshotLimits(10**9, 3), {"i-a": 2, "i-b": 4}) == ["i-a"]


def test_a_half_made_snapshot_is_never_used_and_is_removed_later(tmp_path):
    store = SnapshotStore(tmp_path)

    async def die_before_the_rename():
        async with store.making("i-a"):
            draft = await store.new_draft("i-a")
            (draft / "manifest.json").write_text('{"bytes": 1}')
        found = await store.use("i-a", tmp_path)
        await store.prune(SnapshotLimits(0, 1))
        was_kept = draft.exists()
        os.utime(draft, (0, time.time() - 2 * DAY))
        await store.prune(SnapshotLimits(0, 1))
        return found, was_kept, draft.exists()

    assert asyncio.run(die_before_the_rename()) == (None, True, False)
