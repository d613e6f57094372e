"""Makes a fleet member's HTTP calls, and says when the server goes away or comes back."""

import contextlib
import socket
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import httpx

from adapters.terminal import say
from domain.errors import BadInput, NotFound, ShiftbossError, Unauthorized, Unavailable

_LONG_POLL_SECONDS = 5


@dataclass(frozen=True)
class PulledTask:
    """A task that the server has given to this member."""

    id: str
    title: str
    ticket_name: str  # the task's alias, a dash and the attempt's number
    repo: str  # the name of the repo's cache folder
    server_url: str  # at which the outpost reaches the server
    token: str = field(repr=False)

    @property
    def alias(self) -> str:
        return self.ticket_name.partition("-")[0]


class FleetClient:
    """One member's client of the fleet API. A failure worth retrying raises `Unavailable`."""

    def __init__(
        self, http: httpx.AsyncClient, url: str, member_name: str, on_back: Callable[[], None]
    ) -> None:
        """`on_back` is called when the server answers again after an outage."""
        self._http = http
        self._url = url
        self._member_name = member_name
        self._on_back = on_back
        self.is_away = False  # whether the server is unreachable
        self.has_joined = False

    async def register(self, capabilities: Sequence[str], slots: int, harness: str) -> None:
        await self._call(
            "agents/register",
            capabilities=capabilities,
            max_concurrency=slots,
            agent_type=harness,
            hostname=socket.gethostname(),
        )
        self.has_joined = True

    async def send_heartbeat(self, draining: bool) -> float:
        """Sends a heartbeat, and returns the seconds of silence that the server allows.

        Raises NotFound if the server does not know this member.
        """
        response = await self._call("agents/heartbeat", draining=draining)
        return float(response.headers.get("Heartbeat-Timeout", "inf"))

    async def pull_task(self, agent_name: str, settings: dict[str, Any]) -> PulledTask | None:
        """Waits a few seconds for a task, and returns None if none comes."""
        response = await self._call(
            "tasks/dequeue",
            wait_seconds=_LONG_POLL_SECONDS,
            outpost={"name": agent_name, "settings": settings},
        )
        if response.status_code == 204:
            return None
        task = response.json()
        ticket_name, repo = response.headers["Shiftboss-Ticket"].split()
        return PulledTask(
            id=task["task_id"],
            title=task["pr_title"],
            ticket_name=ticket_name,
            repo=repo,
            server_url=task["git_repo_url"].rpartition("/git/")[0],
            token=task["token"],
        )

    async def deregister(self) -> int:
        """Leaves the fleet, and returns how many tasks went back to the queue."""
        response = await self._call("agents/deregister")
        return int(response.json()["requeued_tasks"])

    async def reaches_outpost_routes(self, url: str) -> bool:
        """Tells whether Shiftboss itself answers at the URL of its routes for outposts.

        Shiftboss answers 410 there to a request without a key, so any other answer is not its own.
        """
        with contextlib.suppress(httpx.HTTPError):
            response = await self._http.get(f"{url}-/jobs")
            return response.status_code == 410
        return False

    async def _call(self, path: str, **body: Any) -> httpx.Response:
        """Posts to the fleet API as this member, and returns a successful response."""
        body = {"agent_id": self._member_name, **body}
        try:
            response = await self._http.post(f"/api/v1/{path}", json=body)
        except httpx.TransportError as error:
            raise self._mark_unreachable(str(error) or type(error).__name__) from None
        # Once the URL has worked, an error that is not in Shiftboss's form comes from a proxy.
        is_from_proxy = (
            self.has_joined and not response.is_success and _error_message(response) is None
        )
        if is_from_proxy or response.status_code >= 500 or response.status_code in (408, 429):
            raise self._mark_unreachable(f"it answers {response.status_code}")
        if self.is_away:
            self.is_away = False
            self._on_back()
            say("The server is back.", "green")
        if not response.is_success:
            raise _error_for(response)
        return response

    def _mark_unreachable(self, reason: str) -> Unavailable:
        """Returns the error to raise, and reports it if the server was reachable until now."""
        error = Unavailable(f"Cannot reach {self._url} ({reason}).")
        if not self.is_away:
            say(f"{error} Running tasks go on meanwhile.", "yellow")
        self.is_away = True
        return error


def _error_message(response: httpx.Response) -> str | None:
    """Returns the message of an error response, or None if it is not in Shiftboss's form."""
    try:
        return str(response.json()["error"])
    except (ValueError, LookupError, TypeError):
        return None


def _error_for(response: httpx.Response) -> ShiftbossError:
    message = _error_message(response)
    if message is None:
        return BadInput(
            f"{response.url} answered {response.status_code}, and not like Shiftboss. "
            "Check the URL."
        )
    if response.status_code == 401:
        return Unauthorized(
            "The server refuses the token. Give its `http_pull_token` with --token."
        )
    if response.status_code == 404:
        return NotFound(message)
    return BadInput(message)
