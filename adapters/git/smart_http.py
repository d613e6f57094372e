"""Git's smart HTTP protocol over one task's namespace, streamed in both directions."""

import asyncio
import contextlib
import os
import re
import signal
from collections.abc import AsyncGenerator, AsyncIterator
from dataclasses import dataclass
from typing import Literal

from dulwich.errors import GitProtocolError
from dulwich.protocol import PktLineParser, pkt_line

from adapters.concurrency import finish
from adapters.git.mirror import CHECKPOINTS, Mirror
from adapters.git.runner import Git
from domain.errors import Malformed

Service = Literal["git-upload-pack", "git-receive-pack"]

_CHUNK = 256 * 1024
_LONGEST_COMMAND_LIST = 1024 * 1024
_COMMAND = re.compile(rb"([0-9a-f]{40,64}) ([0-9a-f]{40,64}) ([^\0\n]+)(?:\0(.*))?\n?", re.DOTALL)
# Without this, receive-pack would list the tips of every other task as objects that it has.
_ONLY_THE_NAMESPACE = (
    "-c",
    "receive.hideRefs=^refs",
    "-c",
    "receive.hideRefs=!refs/heads",
    "-c",
    f"receive.hideRefs=!{CHECKPOINTS}",
)


@dataclass(frozen=True)
class Push:
    """The command list at the start of a push."""

    raw: bytes
    updates: dict[bytes, bytes]  # each ref's new id
    capabilities: list[bytes]

    def stays_on(self, branch: str, attempt: int) -> bool:
        own = (f"refs/heads/{branch}".encode(), f"{CHECKPOINTS}{attempt}".encode())
        return all(ref in own and new.strip(b"0") for ref, new in self.updates.items())

    def refusal(self, reason: str) -> bytes:
        """A report that makes git print the reason beside each ref."""
        lines = [
            b"unpack ok\n",
            *(b"ng %s %s\n" % (ref[:1000], reason.encode()) for ref in self.updates),
        ]
        packets = [*map(pkt_line, lines), pkt_line(None)]
        if b"side-band-64k" in self.capabilities:
            packets = [*(pkt_line(b"\x01" + packet) for packet in packets), pkt_line(None)]
        return b"".join(packets)


async def read_push(body: AsyncIterator[bytes]) -> Push:
    """Reads up to the end of the command list. The rest of the body stays unread."""
    raw, lines = b"", list[bytes | None]()
    parser = PktLineParser(lines.append)
    async for chunk in body:
        raw += chunk
        with contextlib.suppress(
            GitProtocolError, ValueError
        ):  # the pack that follows is not pkt-lines
            parser.parse(chunk)
            if None not in lines and len(raw) < _LONGEST_COMMAND_LIST:
                continue
        break
    commands = lines[: lines.index(None)] if None in lines else [b""]
    found = [
        _COMMAND.fullmatch(line or b"")
        for line in commands
        if not (line or b"").startswith(b"shallow ")
    ]
    updates = {command[3]: command[2] for command in found if command}
    if len(updates) != len(found):
        raise Malformed("This is not a git push: its command list cannot be read.")
    return Push(raw, updates, b" ".join(command[4] or b"" for command in found if command).split())


@dataclass(frozen=True)
class SmartHttp:
    mirror: Mirror
    namespace: str
    protocol: str  # the Git-Protocol header

    async def advertise(self, service: Service) -> bytes:
        refs = await self._git().run(*self._arguments(service, "--advertise-refs"))
        banner = pkt_line(f"# service={service}\n".encode()) + pkt_line(None)
        return refs if refs.startswith(b"000eversion 2") else banner + refs

    async def exchange(
        self, service: Service, request: AsyncIterator[bytes]
    ) -> AsyncGenerator[bytes]:
        """Feeds the whole request, and returns the answer to stream."""
        answer = stream(self._git(), self._arguments(service), request)
        await anext(answer)
        return answer

    def _git(self) -> Git:
        return self.mirror.git.given(GIT_NAMESPACE=self.namespace, GIT_PROTOCOL=self.protocol)

    def _arguments(self, service: Service, *options: str) -> list[str]:
        return [
            *_ONLY_THE_NAMESPACE,
            service.removeprefix("git-"),
            "--stateless-rpc",
            *options,
            ".",
        ]


async def stream(
    git: Git, arguments: list[str], request: AsyncIterator[bytes] | None = None
) -> AsyncGenerator[bytes]:
    """Git's output. The first chunk is empty, and comes once the request has been fed."""
    process = await asyncio.create_subprocess_exec(
        *git.argv(*arguments),
        cwd=git.folder,
        env=git.environment,
        stdin=asyncio.subprocess.PIPE,
        stdout=asyncio.subprocess.PIPE,
        stderr=asyncio.subprocess.DEVNULL,
        limit=4 * _CHUNK,  # room for what git says while it is still being fed
        start_new_session=True,
    )
    assert process.stdin is not None
    assert process.stdout is not None
    try:
        with contextlib.suppress(ConnectionError):  # git gave up early, and its answer says why
            while request and (chunk := await anext(request, None)) is not None:
                process.stdin.write(chunk)
                await process.stdin.drain()
        process.stdin.close()
        yield b""
        while chunk := await process.stdout.read(_CHUNK):
            yield chunk
        await process.wait()
    finally:
        if process.returncode is None:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGTERM)
            await finish(process.communicate())
