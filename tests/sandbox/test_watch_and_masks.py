"""Limits on a machine with no cgroups, secrets and caches, in the sandbox."""

import pytest

from tests.sandbox.conftest import SECRET
from tests.support.files import find_below
from tests.support.hogs import HOGS, holding
from tests.support.repos import FIX
from tests.support.waiting import eventually, processes_of


@pytest.mark.parametrize("key", HOGS)
def test_a_tree_past_a_limit_is_ended_and_its_work_is_kept(anywhere, key):
    _, run = anywhere
    task = run(f"{FIX}; {HOGS[key]}", "small")
    assert (task["state"], f"`{key}`" in task["error"]) == ("failed", True)
    assert (task["change"]["files"], processes_of(task)) == (["answer.py"], [])


@pytest.mark.parametrize(
    ("script", "key"),
    [
        (holding(150, seconds=0), "memory_mb"),
        ("head -c 150M /dev/zero > /dev/shm/junk; sleep 60", "memory_mb"),
        ("head -c 40M /dev/zero > /tmp/junk", "disk_mb"),
    ],
)
def test_neither_haste_nor_another_folder_gets_around_a_limit(boxed, script, key):
    assert f"`{key}`" in boxed.run(script, "small")["error"]


def test_pages_that_processes_share_count_once(anywhere):
    _, run = anywhere
    forks = "import os, time; held = b'x' * (50 << 20); os.fork(); os.fork(); time.sleep(1)"
    task = run(f'python3 -c "{forks}"', "small")
    assert (task["error"], 50 < task["peak_memory_mb"] < 100) == (None, True)


def test_a_file_in_memory_that_is_also_mapped_counts_once(boxed):
    program = """import mmap, time
file = open("/dev/shm/block", "w+b"); file.truncate(55 << 20); block = mmap.mmap(file.fileno(), 0)
for _ in range(55): block.write(bytes(1 << 20))
time.sleep(1)"""
    assert boxed.run(f"#!/usr/bin/env python3\n{program}", "small")["error"] is None


def test_a_secret_is_masked_even_if_it_comes_in_two_pieces(anywhere):
    stack, run = anywhere
    in_two = 'printf "%s" "${TOKEN:0:9}"; sleep 0.5; echo "${TOKEN:9} npm_set"'
    task = run('echo "$MINION_API_TOKEN"; printf npm_', "open", setup=in_two)
    assert stack.log(task) == "*** npm_set\n***\nnpm_"


def test_setup_env_is_in_no_file_or_process_while_the_agent_runs(boxed):
    task = boxed.create("echo waiting; sleep 60", "open", setup='test -n "$TOKEN"')
    eventually(lambda: boxed.log(task))
    files = [
        path for path in find_below(boxed.data / "work" / task["alias"], "*") if path.is_file()
    ]
    assert [path for path in files if SECRET.encode() in path.read_bytes()] == []
    assert processes_of(task, lambda process: SECRET in str(process.environ())) == []
    boxed.steer(task, "abort")


def test_checks_find_their_own_cache_at_the_path_where_it_was_made(boxed):
    install = "test -e tools/path || realpath tools > tools/path"
    check = 'test "$(cat tools/path)" = "$(realpath tools)" && ls tools && touch tools/check'
    for _ in range(2):
        task = boxed.run(f"touch tools/agent; {FIX}", "cached", setup=install, checks=[check])
        assert (task["error"], task["receipt"]["checks"][0]["output"]) == (None, "path")
