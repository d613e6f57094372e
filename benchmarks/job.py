"""The job that every contender does, as five shell steps."""

import secrets
import subprocess
from pathlib import Path

from tests.support.repos import ENVIRONMENT, Repo

EDIT = "echo changed >> file0.txt"


def make_origin(folder):
    files = {f"file{number}.txt": f"line {number}\n" * 40 for number in range(200)}
    return Repo.make(folder / "seed", files).clone(folder / "origin.git", "--bare")


def steps(origin, scratch):
    name = secrets.token_hex(4)
    work, fresh = Path(scratch, f"{name}-work"), Path(scratch, f"{name}-fresh")
    return [
        f"git clone -q {origin} {work}",
        f"cd {work} && {EDIT}",
        f"cd {work} && git commit -qam {name}",
        f"cd {work} && git push -q origin HEAD:refs/heads/{name}",
        f"git clone -q -b {name} {origin} {fresh} && cd {fresh} && true",
    ]


def shell(script):
    subprocess.run(script, shell=True, check=True, env=ENVIRONMENT)


def as_task(stack, origin):
    task = stack.run(EDIT, origin, checks=["true"], max_retries=0)
    assert task["state"] == "completed", task
    assert task["receipt"]["verdict"] == "verified", task


def assert_pushed(origin, jobs):
    """Each job left a branch of its own, with the edit in it."""
    edited = origin.git("grep", "-l", "changed", *origin.branches(), "--", "file0.txt").splitlines()
    assert len(edited) == jobs, f"{len(edited)} branches in {origin} for {jobs} jobs"
