"""A merge never leaves a local checkout half written, and moves a base only from its tip."""

import asyncio
import contextlib
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import psutil
import pytest

from adapters.git.advance_base import fast_forward_base, recover_checkout
from adapters.git.mirror import Mirror
from adapters.git.origin import Origin, OriginMoved
from adapters.locks import is_held
from domain.errors import Refusal, Unavailable
from tests.support.repos import Repo
from tests.support.waiting import eventually, is_alive

OLD = {"a.txt": "old a\n", "b.txt": "old b\n", "sub/c.txt": "old c\n", "other": "other\n"}
NEW = {"a.txt": "new a\n", "b.txt": "new b\n", "sub/c.txt": "new c\n", "added": "added\n"}
SERVER = """
import asyncio, pathlib, sys
from adapters.git.advance_base import Mirror, Origin, fast_forward_base
origin, mirror, *rest = sys.argv[1:]
asyncio.run(fast_forward_base(Origin(origin), Mirror(pathlib.Path(mirror)), "main", *rest))
"""


class Merge:
    """A checkout at OLD, and a mirror that has a later commit."""

    def __init__(self, folder):
        self.folder = folder
        self.repo = Repo.make(folder / "checkout", OLD)
        self.tip = self.repo.tip()
        self.author = self.repo.clone(folder / "author")
        self.mirror = Mirror(self.repo.clone(folder / "mirror.git", "--bare").path)
        self.origin = Origin(str(self.repo))
        self.add(NEW)

    def add(self, files):
        self.merged = self.author.commit(files)
        self.author.git("push", self.mirror.path, "main")

    async def run(self):
        await fast_forward_base(self.origin, self.mirror, "main", self.tip, self.merged)

    async def recover(self):
        await recover_checkout(self.origin, self.mirror)

    def server(self, *prefix):
        arguments = [self.repo.path, self.mirror.path, self.tip, self.merged]
        return subprocess.Popen(
            [*prefix, sys.executable, "-c", SERVER, *arguments],
            cwd=Path(__file__).parents[2],
            stderr=subprocess.PIPE,
            start_new_session=True,
        )

    def before_third_file(self, script):
        (self.repo.path / ".git/info/attributes").write_text("c.txt filter=test\n")
        self.repo.git("config", "filter.test.smudge", f"{script}; cat")
        self.repo.git("config", "filter.test.clean", "cat")
        self.repo.git("config", "filter.test.required", "true")

    def files(self):
        root = self.repo.path
        found = (path.relative_to(root) for path in root.rglob("*") if path.is_file())
        return {str(path): (root / path).read_text() for path in found if path.parts[0] != ".git"}

    def assert_is(self, commit, files, status=""):
        assert (self.repo.tip(), self.files()) == (commit, files)
        assert self.repo.git("status", "--porcelain") == status
        left = [*self.repo.path.rglob("*.lock"), *self.repo.path.rglob("*shiftboss-*")]
        assert left == []

    def assert_old(self):
        self.assert_is(self.tip, OLD)

    def assert_new(self):
        self.assert_is(self.merged, OLD | NEW)


@pytest.fixture
def merge(tmp_path, monkeypatch):
    monkeypatch.setenv("GIT_CONFIG_GLOBAL", os.devnull)
    return Merge(tmp_path)


@pytest.fixture
def before_git(tmp_path, monkeypatch):
    """Runs a script once, before the first git command that has the given word."""

    def before_git(word, script):
        wrapper = tmp_path / "bin/git"
        wrapper.parent.mkdir()
        once = f"if mkdir {tmp_path}/once 2>/dev/null; then {script}; fi"
        real = shutil.which("git")
        wrapper.write_text(f'#!/bin/sh\ncase "$*" in *{word}*) {once};; esac\nexec {real} "$@"\n')
        wrapper.chmod(0o755)
        monkeypatch.setenv("PATH", f"{wrapper.parent}:{os.environ['PATH']}")

    return before_git


def kill_everything(merge, gate):
    """Starts a merge, and kills its server with all of its processes at the gate."""
    with merge.server() as server:
        gate.wait()
        processes = [psutil.Process(server.pid)]
        processes += processes[0].children(recursive=True)
        for process in processes:
            with contextlib.suppress(psutil.NoSuchProcess):
                process.kill()
    eventually(lambda: not any(map(is_alive, processes)))
    gate.open()


async def test_a_cancelled_update_runs_to_its_end(merge, gate):
    merge.before_third_file(gate)
    running = asyncio.create_task(merge.run())
    await asyncio.to_thread(gate.wait)
    running.cancel()
    await asyncio.sleep(0)
    gate.open()
    with pytest.raises(asyncio.CancelledError):
        await running
    merge.assert_new()


async def test_an_update_outlives_the_server_and_a_later_call_waits_for_it(merge, gate):
    merge.before_third_file(f"{gate}; echo progress >&2")
    with merge.server() as server:
        gate.wait()
        os.killpg(server.pid, signal.SIGKILL)
    recovering = asyncio.create_task(merge.recover())
    await asyncio.sleep(0)
    assert not recovering.done()
    gate.open()
    await recovering
    merge.assert_new()
    assert gate.arrivals == 1


async def test_a_crash_while_git_writes_changes_nothing(merge, gate):
    merge.before_third_file(gate)
    kill_everything(merge, gate)
    assert (merge.files(), merge.repo.git("status", "--porcelain")) == (OLD, "")
    assert not (merge.repo.path / ".git/index.lock").exists()
    await merge.run()
    merge.assert_new()


async def test_a_crash_while_the_branch_is_locked_is_undone(merge, gate, before_git):
    locks = f"echo {merge.merged} > .git/refs/heads/main.lock; touch .git/HEAD.lock"
    before_git("update-ref", f"{locks}; {gate}")
    kill_everything(merge, gate)
    merge.repo.write({"a.txt": "mine"})
    await merge.recover()
    merge.assert_is(merge.tip, OLD | {"a.txt": "mine"}, "M a.txt")


async def test_a_crash_after_the_branch_moved_is_finished_around_later_edits(
    merge, gate, before_git
):
    before_git("--index-info", gate)
    kill_everything(merge, gate)
    edits = {"a.txt": "", "added": "mine"}
    merge.repo.write(edits)
    await merge.recover()
    merge.assert_is(merge.merged, OLD | NEW | edits, "M a.txt\n M added")


async def test_recovery_keeps_another_lock_and_what_was_staged(merge, gate, before_git):
    before_git("--index-info", gate)
    kill_everything(merge, gate)
    lock = merge.repo.path / ".git/index.lock"
    lock.unlink()
    merge.repo.write({"a.txt": "mine"})
    merge.repo.git("add", "a.txt")
    lock.touch()
    with pytest.raises(Refusal, match=r"(?s)is unfinished.*Another git process"):
        await merge.recover()
    lock.unlink()
    await merge.recover()
    merge.assert_is(merge.merged, OLD | NEW | {"a.txt": "mine"}, "M  a.txt")


async def test_an_update_whose_process_dies_is_finished_by_the_same_call(merge, before_git):
    before_git("--index-info", "kill -9 $PPID; exit")
    with pytest.raises(Unavailable, match="may have moved"):
        await merge.run()
    merge.assert_new()


async def test_recovery_waits_for_a_git_that_outlives_the_update(merge, gate, before_git):
    before_git("update-ref", f"kill -9 $PPID; {gate}")
    with merge.server() as server:
        gate.wait()
        server.kill()
    assert is_held(merge.mirror.path.with_suffix(".checkout-lock"))
    gate.open()
    await merge.recover()
    merge.assert_new()


@pytest.mark.parametrize("failure", ["exit 1", "kill -9 $PPID"])
async def test_a_failure_on_the_third_file_changes_nothing(merge, failure):
    merge.before_third_file(failure)
    with pytest.raises(Refusal, match="nothing was changed"):
        await merge.run()
    merge.assert_old()


def test_an_unwritable_folder_changes_nothing(merge):
    (merge.repo.path / "sub").chmod(0o555)
    prefix = ["setpriv", "--bounding-set=-dac_override"] if os.geteuid() == 0 else []
    with merge.server(*prefix) as server:
        assert b"nothing was changed.\nShiftboss cannot write in" in server.stderr.read()
    merge.assert_old()


@pytest.mark.parametrize("name", ["index.lock", "refs/heads/main.lock"])
async def test_a_lock_of_someone_else_is_refused_and_kept(merge, name):
    lock = merge.repo.path / ".git" / name
    lock.touch()
    with pytest.raises(Refusal, match=f"(?s)nothing was changed.*{name}"):
        await merge.run()
    lock.unlink()
    merge.assert_old()


async def test_an_edit_made_while_git_writes_is_refused_and_kept(merge):
    merge.before_third_file("echo mine > a.txt")
    with pytest.raises(Refusal, match="git stash"):
        await merge.run()
    merge.assert_is(merge.tip, OLD | {"a.txt": "mine\n"}, "M a.txt")


async def test_an_ignored_file_is_not_overwritten(merge):
    merge.repo.write({".git/info/exclude": "added\n", "added": "mine"})
    with pytest.raises(Refusal, match="nothing was changed"):
        await merge.run()
    merge.assert_is(merge.tip, OLD | {"added": "mine"})


async def test_the_users_attributes_and_filters_apply_and_no_hook_runs(merge):
    merge.add({".gitattributes": "a.txt eol=crlf\n"})
    merge.repo.write({"sub/.gitattributes": "c.txt filter=upper\n", "upper.sh": "tr a-z A-Z"})
    merge.repo.git("config", "filter.upper.smudge", "sh upper.sh")
    for hook in ("post-merge", "reference-transaction", "post-index-change"):
        merge.repo.hook(hook, f"touch {merge.folder}/hooked")
    await merge.run()
    assert (merge.repo.path / "a.txt").read_bytes() == b"new a\r\n"
    assert merge.files()["sub/c.txt"] == "NEW C\n"
    assert not (merge.folder / "hooked").exists()


async def test_files_folders_links_and_submodules_can_change_places(merge):
    merge.author.git("rm", "-r", "sub", "a.txt", "b.txt", "other")
    (merge.author.path / "b.txt").symlink_to("sub")
    merge.author.git("add", "b.txt")
    merge.author.git("update-index", "--add", "--cacheinfo", f"160000,{merge.tip},other")
    files = {"sub": "file", "a.txt/inner": "inner", "added": "added\n"}
    merge.add(files)
    await merge.run()
    merge.assert_is(merge.merged, files | {"b.txt": "file"})


async def test_a_sparse_checkout_stays_sparse(merge):
    merge.repo.git("sparse-checkout", "set", "elsewhere")
    await merge.run()
    merge.assert_is(merge.merged, {k: v for k, v in (OLD | NEW).items() if k != "sub/c.txt"})


async def test_a_linked_worktree_is_updated(merge):
    merge.repo.git("switch", "--detach")
    merge.repo.git("worktree", "add", merge.folder / "linked", "main")
    merge.repo = Repo(merge.folder / "linked")
    await merge.run()
    merge.assert_new()


async def test_an_empty_checkout_gets_its_first_commit(merge):
    merge.repo = Repo.make(merge.folder / "empty", {})
    merge.origin, merge.tip = Origin(str(merge.repo)), None
    await merge.run()
    merge.assert_new()


async def test_recovery_starts_no_process_when_there_is_nothing_to_do(merge, monkeypatch):
    await merge.run()
    monkeypatch.delattr(subprocess, "Popen")
    await merge.recover()


@pytest.mark.parametrize("command", ["update-ref", "push"])
async def test_a_branch_that_moves_at_the_last_moment_is_left_there(merge, before_git, command):
    between = merge.merged
    merge.add({"later": ""})
    merge.repo.git("fetch", merge.mirror.path, "main")
    if command == "push":
        merge.repo.git("switch", "--detach")
    before_git(command, f"git --git-dir={merge.repo}/.git update-ref refs/heads/main {between}")
    with pytest.raises(OriginMoved):
        await merge.run()
    assert (merge.repo.tip("main"), merge.files()) == (between, OLD)


async def test_a_base_is_never_rewound(merge):
    await merge.run()
    merge.repo.git("switch", "--detach")
    with pytest.raises(Refusal, match="lacks commits"):
        await fast_forward_base(merge.origin, merge.mirror, "main", merge.merged, merge.tip)


async def test_replace_rewrites_a_branch_only_from_its_tip(merge):
    old, new = merge.tip, merge.merged
    await merge.origin.replace(merge.mirror.path, new, "child", None)
    for commit, tip in ((old, None), (old, old), (new, old), (new, None)):
        with pytest.raises(OriginMoved):
            await merge.origin.replace(merge.mirror.path, commit, "child", tip)
    await merge.origin.replace(merge.mirror.path, old, "child", new)
    assert merge.repo.tip("child") == old


async def test_a_full_data_folder_is_an_outage_and_no_fault_of_the_checkouts(merge, before_git):
    # The update's process writes its record through a draft that has its own pid in the name.
    draft = merge.mirror.path.with_name(".mirror.checkout.new.$PPID")
    before_git("dry-run", f"ln -s /dev/full {draft}")
    with pytest.raises(Unavailable, match="data folder's disk is full"):
        await merge.run()
    merge.assert_old()
    await merge.run()
    merge.assert_new()
