"""Real git repos for tests."""

import os
import subprocess

ENVIRONMENT = {
    "PATH": os.environ["PATH"],
    "GIT_CONFIG_GLOBAL": os.devnull,
    "GIT_CONFIG_NOSYSTEM": "1",
    "GIT_TERMINAL_PROMPT": "0",
    **{f"GIT_{who}_NAME": "Tester" for who in ("AUTHOR", "COMMITTER")},
    **{f"GIT_{who}_EMAIL": "tester@example.com" for who in ("AUTHOR", "COMMITTER")},
}

ANSWER = {
    "answer.py": "ANSWER = 41\n",
    "test_answer.py": (
        "import unittest\nimport answer\n\n\nclass Answer(unittest.TestCase):\n"
        "    def test_it(self):\n        self.assertEqual(answer.ANSWER, 42)\n"
    ),
}
FIX = "sed -i s/41/42/ answer.py"
CHECK = "grep -q 42 answer.py"


def git(folder, *arguments, check=True, **variables):
    result = subprocess.run(
        ["git", *map(str, arguments)],
        cwd=folder,
        env=ENVIRONMENT | variables,
        capture_output=True,
        text=True,
        errors="replace",
    )
    assert not check or result.returncode == 0, result.stderr
    return result.stdout.strip() if check else result


class Repo:
    def __init__(self, path):
        self.path = path

    def __str__(self):
        return str(self.path)

    @classmethod
    def make(cls, path, files=ANSWER, branch="main", options=()):
        path.mkdir(parents=True)
        git(path, "init", f"--initial-branch={branch}", *options)
        repo = cls(path)
        if files:
            repo.commit(files)
        return repo

    def git(self, *arguments, **options):
        return git(self.path, *arguments, **options)

    def write(self, files):
        for name, content in files.items():
            (self.path / name).parent.mkdir(parents=True, exist_ok=True)
            (self.path / name).write_bytes(
                content if isinstance(content, bytes) else content.encode()
            )

    def commit(self, files, message="A person's commit"):
        self.write(files)
        self.git("add", "--force", "--", *files)
        self.git("commit", "-m", message)
        return self.tip()

    def clone(self, path, *options):
        self.git("clone", *options, f"file://{self.path}", path)
        return Repo(path)

    def tip(self, ref="HEAD"):
        return self.git("rev-parse", ref)

    def read(self, ref, name):
        return self.git("show", f"{ref}:{name}")

    def files(self, ref):
        return set(self.git("ls-tree", "-r", "-z", "--name-only", ref).strip("\0").split("\0"))

    def branches(self):
        return set(self.git("for-each-ref", "--format=%(refname:short)", "refs/heads").split())

    def everything(self):
        """The content of every object, reachable or not."""
        return self.git("cat-file", "--batch-all-objects", "--batch")

    def hook(self, name, script):
        hook = self.path / self.git("rev-parse", "--git-path", f"hooks/{name}")
        hook.parent.mkdir(exist_ok=True)
        hook.write_text(f"#!/bin/sh\n{script}\n")
        hook.chmod(0o755)
        return hook
