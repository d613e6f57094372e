"""Finds the server and calls its control API."""

import base64
import contextlib
import json
import os
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from urllib.parse import quote

import httpx

from adapters.config_file import KEY_VARIABLE, ConfigFile
from adapters.data_folder import DataFolder
from adapters.files import read_json_object
from adapters.terminal import say
from domain.errors import BadInput, ShiftbossError, Unauthorized, Unavailable

Json = dict[str, Any]

_RECONNECT_SECONDS = 120
_RETRY_SECONDS = 0.5
_PAGE_SIZE = 500
_LONGEST_ID = 200


class Client:
    """A client of the server at a URL, or else of the server that runs on a data folder.

    Where a method takes a `name`, that is a task's id or alias, or the start of one. A `path` is
    relative to the root of the control API.
    """

    def __init__(
        self,
        config: Path | None,
        data: Path | None,
        url: str | None = None,
        warn_of_changes: bool = True,
    ) -> None:
        self.data = DataFolder.at(data)
        self.is_local = url is None
        self.url = normalize_url(url) if url else self._local_url()
        file = self._config_file(config, warn_of_changes)
        self.key = os.environ.get(KEY_VARIABLE) or file.api_key()
        self._http = httpx.Client(
            headers={b"Authorization": f"Bearer {self.key}".encode()} if self.key else {},
            timeout=httpx.Timeout(None, connect=10),
            trust_env=not self.is_local,
            # Loading the certificates takes longer than the call, so plain HTTP skips it.
            verify=self.url.startswith("https"),
        )

    def task_url(self, name: str) -> str:
        """Returns the URL of a task."""
        if name in ("", ".", ".."):
            raise BadInput(f"`{name}` is not a task's id. `shiftboss ls` lists them.")
        return self._api_url(f"tasks/{path_segment(name)}")

    def tasks(self, limit: int | None, **filters: Any) -> Json:
        """Returns up to `limit` tasks that match the filters, or all of them with no limit."""
        tasks: list[Json] = []
        query = _without_empty(filters)
        while True:
            query["limit"] = min(limit - len(tasks), _PAGE_SIZE) if limit else _PAGE_SIZE
            page = self._call("GET", self._api_url("tasks"), params=query)
            tasks += page["tasks"]
            cursor = page["next_cursor"]
            if not cursor or len(tasks) == limit:
                return {"tasks": tasks, "next_cursor": cursor}
            query["cursor"] = cursor

    def get(self, path: str, **query: Any) -> Json:
        return self._call("GET", self._api_url(path), params=_without_empty(query))

    def post(self, path: str, body: Json | None = None) -> Json:
        return self._call("POST", self._api_url(path), content=json.dumps(body or {}))

    def call_tool(self, name: str, arguments: Json) -> Json:
        """Returns the answer of one of the server's MCP tools, or raises the tool's error."""
        params = {"name": name, "arguments": arguments}
        request = {"jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": params}
        headers = {"Accept": "application/json", "Content-Type": "application/json"}
        answer = self._call("POST", f"{self.url}/mcp", content=json.dumps(request), headers=headers)
        if "error" in answer:
            raise ShiftbossError(answer["error"]["message"])
        if answer["result"].get("isError"):
            raise ShiftbossError(answer["result"]["content"][0]["text"])
        return dict(answer["result"]["structuredContent"])

    def remove(self, path: str) -> None:
        """Sends a DELETE."""
        with self._stream("DELETE", self._api_url(path)):
            pass

    @property
    def is_developer(self) -> bool:
        """Whether the key is a developer's. A named key starts with its role."""
        return (self.key or "").startswith("sbk_developer_")

    def delete(self, name: str) -> None:
        """Deletes a task."""
        with self._stream("DELETE", self.task_url(name)):
            pass

    def dequeue(self, name: str) -> None:
        """Takes a task out of its merge queue."""
        self.remove(f"merges/{path_segment(name)}")

    def find_task(self, name: str) -> Json | None:
        """Returns the task that the text names, or None if it names none."""
        try:
            return self.task(name)
        except Unavailable:
            raise
        except ShiftbossError:
            return None

    def has_task(self, name: str) -> bool:
        """Tells whether the text is the whole id or alias of a task."""
        if not name.isprintable() or len(name) > _LONGEST_ID:
            return False
        task = self.find_task(name)
        return task is not None and name in (task["id"], task["alias"])

    def lines(self, path: str, body: Json) -> Iterator[Json]:
        """Posts the body, and yields each JSON line of the answer as it arrives."""
        with self._stream("POST", self._api_url(path), content=json.dumps(body)) as response:
            yield from map(json.loads, response.iter_lines())

    def poll(self, path: str, **query: Any) -> Iterator[Json]:
        """Yields the answers to the same GET without end, retrying while the server restarts."""
        answered_at = time.monotonic()
        while True:
            try:
                yield self.get(path, **query)
                answered_at = time.monotonic()
            except Unavailable:
                if time.monotonic() - answered_at > _RECONNECT_SECONDS:
                    raise
                self._wait_for_restart()

    def task(self, name: str, wait: float = 0) -> Json:
        """Returns a task, after waiting up to `wait` seconds for it to settle."""
        return self._call("GET", self.task_url(name), params={"wait": wait})

    def status(self, name: str) -> Json:
        """Returns where a task stands, as its workflow says, or else its row."""
        return self._call("GET", f"{self.task_url(name)}/status")

    def findings(self, name: str) -> Json:
        """Returns what to look at in a task's diff."""
        return self._call("GET", f"{self.task_url(name)}/findings")

    def attestation(self, name: str) -> Json:
        """Returns a task's receipt in a signed envelope."""
        return self._call("GET", f"{self.task_url(name)}/attestation")

    def signing_key(self) -> str:
        """Returns the public key that verifies the server's attestations, as PEM."""
        with self._stream("GET", self._api_url("signing-key")) as response:
            pem = response.read().decode(errors="replace")
        if not pem.startswith("-----BEGIN PUBLIC KEY-----"):
            raise BadInput(f"{self.url} does not answer like Shiftboss. Check --url.")
        return pem

    def steer(self, name: str, verb: str, message: str | None = None, **terms: Any) -> Json:
        """Applies a verb, such as `stop` or `retry`, to a task, and returns the task."""
        body = {"message": message} | terms
        return self._call("POST", f"{self.task_url(name)}/{verb}", content=json.dumps(body))

    def text(self, name: str, part: str, **query: Any) -> Iterator[bytes]:
        """Yields a task's `logs` or `diff` in chunks."""
        url = f"{self.task_url(name)}/{part}"
        with self._stream("GET", url, params=_without_empty(query)) as response:
            yield from response.iter_bytes()

    def watch(self, name: str, **query: Any) -> Iterator[Json | bytes]:
        """Yields the task at each change, and each chunk of its log, until the task has settled.

        If the server restarts, this reconnects and goes on from the same place in the log.
        """
        lost_at = None
        while True:
            url = f"{self.task_url(name)}/watch"
            try:
                with self._stream("GET", url, params=_without_empty(query)) as response:
                    lost_at = None
                    for event in map(json.loads, response.iter_lines()):
                        if "log" in event:
                            query |= {"offset": event["offset"], "tail": None}
                        yield event.get("task") or base64.b64decode(event["log"])
                        if event.get("task", {}).get("settled"):
                            return
            except Unavailable:
                if lost_at and time.monotonic() - lost_at > _RECONNECT_SECONDS:
                    raise
            if lost_at is None:
                lost_at = time.monotonic()
                say(
                    "The server is away, and the task is safe. Waiting for `shiftboss up`…",
                    "yellow",
                )
            self._wait_for_restart()

    def _wait_for_restart(self) -> None:
        """Pauses before a retry, and looks up a local server again, since its port may change."""
        time.sleep(_RETRY_SECONDS)
        if self.is_local:
            self.url = self.data.running_server().get("url", self.url)

    def _config_file(self, config: Path | None, warn_of_changes: bool) -> ConfigFile:
        """Returns the given config file, or else the one that the local server reads."""
        last_start = read_json_object(self.data.last_start_file) if self.is_local else {}
        started_with = last_start.get("config")
        if not config and started_with and Path(started_with).exists():
            config = Path(started_with)
        file = ConfigFile.at(config)
        if warn_of_changes and last_start and (warning := _not_in_use(file, last_start)):
            say(f"warning: {warning}", "yellow")
        return file

    def _api_url(self, path: str) -> str:
        return f"{self.url}/control/v1/{path}"

    def _local_url(self) -> str:
        if url := self.data.running_server().get("url"):
            return str(url)
        raise Unavailable(
            f"No server is running on {self.data.root}. "
            "Start one with `shiftboss up -d`, or give --url."
        )

    def _call(self, method: str, url: str, **options: Any) -> Json:
        with self._stream(method, url, **options) as response:
            try:
                return dict(json.loads(response.read()))
            except (ValueError, TypeError):
                raise BadInput(f"{self.url} does not answer like Shiftboss. Check --url.") from None

    @contextlib.contextmanager
    def _stream(self, method: str, url: str, **options: Any) -> Iterator[httpx.Response]:
        """Sends a request, and turns any failure into a `ShiftbossError`."""
        try:
            with self._http.stream(method, url, **options) as response:
                if not response.is_success:
                    raise self._error_for(response)
                yield response
        except (httpx.InvalidURL, httpx.UnsupportedProtocol) as error:
            raise BadInput(
                f"`{self.url}` is not a URL like http://127.0.0.1:8080 ({error})."
            ) from None
        except httpx.TransportError as error:
            raise Unavailable(
                f"Cannot reach {self.url} ({error}). Is `shiftboss up` running there?"
            ) from None

    def _error_for(self, response: httpx.Response) -> ShiftbossError:
        status = response.status_code
        try:
            detail = str(json.loads(response.read())["detail"])
        except (ValueError, LookupError, TypeError):
            detail = f"{self.url} answered {status}, and not like Shiftboss. Check --url."
        if status in (400, 413, 422):
            return BadInput(detail)
        if status == 401:
            return Unauthorized(detail)
        if status > 500:
            return Unavailable(detail)
        return ShiftbossError(detail)


def _not_in_use(file: ConfigFile, last_start: Json) -> str | None:
    """Returns a warning if the local server is not using all of the file, with the remedy."""
    restart = "shiftboss down, then up"
    if file.digest == last_start.get("config_digest"):
        keys = ", ".join(last_start.get("needs_restart", ()))
        return f"The config's {keys} needs a restart: {restart}." if keys else None
    # A server with no file looks for the default one when it reloads.
    path_in_use = last_start.get("config") or str(ConfigFile.at(None).path)
    remedy = "shiftboss reload" if str(file.path) == path_in_use else restart
    return f"The config has changed since the server read it. To use it: {remedy}."


def path_segment(name: str) -> str:
    """Returns a name that a user typed as one segment of a URL's path.

    An empty name, `.` and `..` would lead to another route, so those are escaped further.
    """
    if name in (".", ".."):
        return name.replace(".", "%2E")
    return quote(os.fsencode(name), safe="") or "%20"


def normalize_url(url: str) -> str:
    """Returns a server's address with a scheme, and without a slash at its end."""
    if "://" not in url:
        url = f"http://{url}"
    return url.rstrip("/")


def _without_empty(query: Json) -> Json:
    return {name: value for name, value in query.items() if value}
