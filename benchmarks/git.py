"""Times a clone and a push through the mirror beside `git http-backend`.

It also times preparing a task beside a plain clone.
"""

import contextlib
import functools
import random
import secrets
import shutil
import subprocess
from datetime import datetime

from benchmarks.figures import in_turns, milliseconds, ratio, scaled, table
from benchmarks.processes import scratch, server, shiftboss
from tests.support.agent import Agent
from tests.support.repos import ENVIRONMENT, Repo, git

FILES, COMMITS, PUSHED_FILES = scaled(20_000), 200, 200
TRANSFERS, PREPARATIONS = 7, 3
PEER = "git http-backend"


def text(chance, lines):
    return "".join(
        f"value_{number} = compute('{chance.randbytes(8).hex()}')\n" for number in range(lines)
    )


def make_origin(path):
    """A packed repo: one commit that adds every file, and then a history of small ones."""
    chance, stream = random.Random(1), []
    for numbers in (
        range(FILES),
        *(chance.sample(range(FILES), min(FILES, 20)) for _ in range(COMMITS)),
    ):
        stream.append(
            "commit refs/heads/main\ncommitter Tester <tester@example.com> 1700000000 +0000\n"
            "data 0\n"
        )
        for number in numbers:
            content = text(chance, 40)
            stream.append(
                f"M 644 inline folder{number // 40}/file{number}.py\ndata {len(content)}\n{content}"
            )
    origin = Repo.make(path, files=None, options=["--bare"])
    subprocess.run(
        ["git", "fast-import", "--quiet"],
        input="".join(stream).encode(),
        cwd=path,
        env=ENVIRONMENT,
        check=True,
    )
    assert len(origin.files("main")) == FILES
    return origin


def clones(urls, origin, folder):
    def clone(url):
        # Bare, because the checkout costs both the same, and would hide the difference.
        taken = milliseconds(git, folder, "clone", "--quiet", "--bare", url, "clone")
        assert len(Repo(folder / "clone").files(origin.tip())) == FILES
        shutil.rmtree(folder / "clone")
        return taken

    times = in_turns({name: functools.partial(clone, url) for name, url in urls.items()}, TRANSFERS)
    size = sum(pack.stat().st_size for pack in origin.path.glob("objects/pack/*.pack")) / 2**20
    table(f"A clone of {FILES:,} files and {COMMITS} commits, {size:.0f} MiB packed", times, "ms")
    ratio(times, PEER, at_most=1.2)


def pushes(urls, origin, folder, branch):
    def push(url, clone, files):
        batch, chance = secrets.token_hex(4), random.Random()
        tip = clone.commit({f"{batch}/{number}.py": text(chance, 250) for number in range(files)})
        taken = milliseconds(clone.git, "push", "--quiet", url, f"HEAD:refs/heads/{branch}")
        assert clone.git("ls-remote", url, f"refs/heads/{branch}").split()[0] == tip
        return taken

    # An index is enough to commit from, and a checkout would only lengthen the run.
    local = {
        name: origin.clone(folder / f"pusher-{number}", "--no-checkout")
        for number, name in enumerate(urls)
    }
    for clone in local.values():
        clone.git("read-tree", "HEAD")
    for files in (1, PUSHED_FILES):
        times = in_turns(
            {name: functools.partial(push, urls[name], local[name], files) for name in urls},
            TRANSFERS,
        )
        table(f"A push of {files} new {'file' if files == 1 else 'files'} of 10 KB", times, "ms")
        ratio(times, PEER, at_most=1.2)


def preparations(stack, origin, folder):
    def assert_whole(listing):
        assert sum(name.endswith(".py") for name in listing) == FILES

    def prepare():
        task = stack.run(
            f"date +%s.%N > {folder}/began; find folder* -type f > {folder}/found",
            origin,
            max_retries=0,
        )
        assert task["state"] == "completed", task
        assert_whole((folder / "found").read_text().split())
        stack.until(task, stage=None)
        attempt = datetime.fromisoformat(task["attempt_started_at"]).timestamp()
        return (float((folder / "began").read_text()) - attempt) * 1000

    def clone():
        taken = milliseconds(git, folder, "clone", "--quiet", "--no-local", origin, "plain")
        assert_whole(path.name for path in (folder / "plain").glob("folder*/*"))
        shutil.rmtree(folder / "plain")
        return taken

    times = in_turns(
        {"git clone --no-local": clone, "Shiftboss": prepare}, PREPARATIONS, warm_up=0, pause=1
    )
    table(
        f"A later task on {FILES:,} files, from its attempt's start until its agent starts",
        times,
        "ms",
    )
    ratio(times, "git clone --no-local", at_most=1)


def main():
    with scratch() as (folder, running):
        origin = make_origin(folder / "origin.git")
        origin.clone(folder / "served" / "repo.git", "--bare")
        peer = running.enter_context(server(folder, "git", folder / "served"))
        stack = running.enter_context(shiftboss(folder / "stack")).up()
        with contextlib.closing(Agent(stack, origin, folder / "agent")) as agent:
            urls = {PEER: f"{peer}/repo.git", "Shiftboss": agent.git_url}
            clones(urls, origin, folder)
            pushes(urls, origin, folder, agent.task["branch"])
            stack.steer(agent.task, "abort")
            stack.until(agent.task, stage=None)
        preparations(stack, origin, folder)


if __name__ == "__main__":
    main()
