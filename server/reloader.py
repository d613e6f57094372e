"""Does one process's part of each reload: checks its config file, and then switches to it."""

import asyncio
import logging
import os
import secrets
from collections.abc import Awaitable, Callable
from typing import NamedTuple

from adapters import config_loader, server_log
from adapters.concurrency import in_thread
from adapters.config_file import ConfigFile
from adapters.resources import Resources
from adapters.store.reloads import ACTION, TARGET, Reloads
from domain.config import Config
from domain.config.reloading import Reloaded, reloaded
from domain.errors import BadInput
from domain.reloads import Reload, Reply
from domain.text import SHORTEST_SECRET, hide, plain, redact, storable, variables_in
from services.reloads import end_waits_for_config

log = logging.getLogger("shiftboss")

_IDLE_SECONDS = 0.5
_BUSY_SECONDS = 0.05
# Fast polling has a limit, because the process that began a reload can die before deciding it.
_BUSY_POLLS = 200


class _Checked(NamedTuple):
    """The file as it was when it was checked, so that a later edit is not taken up unchecked."""

    file: ConfigFile
    config: Config


class Reloader:
    """Follows the reloads in the store, for one process."""

    def __init__(self, resources: Resources, file: ConfigFile) -> None:
        self.file = file
        self.needs_restart: tuple[str, ...] = ()
        # Each part of the process adds its own to these three as it starts.
        self.names: list[str] = []
        self.checks: list[Callable[[Config], None]] = []  # each raises `BadInput`
        self.after_reload: list[Callable[[], Awaitable[None]]] = []
        self._resources = resources
        self._reloads = Reloads(resources.store.database)
        self._id = secrets.token_hex(8)
        self._done_with = 0  # every reload up to this number is over
        self._checked: dict[int, _Checked | str] = {}  # by number; a text is a problem
        self._busy_polls = 0

    async def join(self) -> None:
        """Skips the reloads from before this process started.

        One of them can have come after the file was read, while the process waited for the store.
        So if the file has changed since, the last one is still taken up.
        """
        if accepted := _last_accepted(await self._reloads.after(0)):
            checked = await self._check()
            is_behind = isinstance(checked, _Checked) and checked.file != self.file
            self._done_with = accepted - 1 if is_behind else accepted

    async def follow(self) -> None:
        """Takes part in each reload. Runs for ever."""
        while True:
            await self._poll()
            self._busy_polls = max(self._busy_polls - 1, 0) if self._checked else 0
            await asyncio.sleep(_BUSY_SECONDS if self._busy_polls else _IDLE_SECONDS)

    async def _poll(self) -> None:
        """Takes up the last accepted reload, and answers those that are not yet decided."""
        reloads = await self._reloads.after(self._done_with)
        if accepted := _last_accepted(reloads):
            await self._take_up(accepted, reloads[accepted])
            self._done_with = accepted
        undecided = {
            number: reload
            for number, reload in reloads.items()
            if number > self._done_with and reload.state == "checking"
        }
        self._checked = {key: one for key, one in self._checked.items() if key in undecided}
        if reloads and not undecided:
            self._done_with = max(reloads)
        for number, reload in undecided.items():
            if number not in self._checked:
                self._checked[number] = await self._check()
                self._busy_polls = _BUSY_POLLS
            reply = self._reply_about(self._checked[number])
            if reload.replies.get(self._id) != reply:
                await self._reloads.reply(number, self._id, reply)

    async def _check(self) -> _Checked | str:
        """Returns the file as it is now, or else what is wrong with it."""
        file = self.file
        try:
            file = await in_thread(ConfigFile.at, file.path)
            config = await in_thread(config_loader.load, file)
            for check in self.checks:
                check(reloaded(self._resources.config, config).config)
        except BadInput as error:
            return self._masked(str(error), file)
        except Exception as error:  # a process that said nothing would let the reload pass
            return self._masked(f"{file.path} cannot be loaded: {error!r}.", file)
        return _Checked(file, config)

    def _masked(self, problem: str, file: ConfigFile) -> str:
        """Hides the running config's secrets, and what the bad file takes from the environment."""
        names = variables_in(file.content.decode(errors="replace").replace("\0", ""))
        values = [os.environ.get(name, "") for name in names]
        hidden = [one for one in values if len(one) >= SHORTEST_SECRET and not os.path.exists(one)]
        hidden += [value.lower() for value in hidden]  # as an error quotes a `kind` or a `harness`
        hidden = sorted([*hidden, *self._resources.config.secrets], key=len, reverse=True)
        return plain(redact(storable(hide(problem, hidden))))

    def _reply_about(self, checked: _Checked | str) -> Reply:
        if isinstance(checked, str):
            return Reply(names=tuple(self.names), problem=checked)
        _, changed, needs_restart = reloaded(self._resources.config, checked.config)
        return Reply(names=tuple(self.names), changed=changed, needs_restart=needs_restart)

    async def _take_up(self, number: int, reload: Reload) -> None:
        """Takes up the file that was checked. A process that missed the check makes it now."""
        store = self._resources.store
        checked = self._checked.get(number) or await self._check()
        reply = self._reply_about(checked)
        if isinstance(checked, str):
            detail = f"{', '.join(self.names)} keeps its old config. {checked}"
            log.warning("%s", detail)
            await store.audit.record(reload.by, ACTION, TARGET, detail, "refused")
        else:
            self._switch_to(checked.file, reloaded(self._resources.config, checked.config))
            for follow_up in self.after_reload:
                await follow_up()
            reply = reply.but(is_taken_up=True)

        # Earlier reloads that were accepted meanwhile are answered by this one.
        for earlier, other in (await self._reloads.after(0)).items():
            if self._done_with < earlier < number and not other.is_reported:
                await self._reloads.reply(earlier, self._id, reply)
        if (await self._reloads.reply(number, self._id, reply)).is_reported and reply.is_taken_up:
            await end_waits_for_config(store)

    def _switch_to(self, file: ConfigFile, result: Reloaded) -> None:
        self.file = file
        self.needs_restart = result.needs_restart
        if file.path:  # there may have been no file before, or a link that led to another
            self._resources.sandbox = self._resources.sandbox.hiding(file.path.resolve())
        server_log.mask(result.config.secrets)
        self._resources.take_up(result.config)


def _last_accepted(reloads: dict[int, Reload]) -> int | None:
    """Returns the number of the latest reload that was accepted, if any was."""
    accepted = (number for number, reload in reloads.items() if reload.state == "accepted")
    return max(accepted, default=None)
