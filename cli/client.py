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
from adapters.files import read_record
from adapters.terminal import say
from domain.errors import BadInput, ShiftbossError, Unavailable

Json = dict[str, Any]

_COMEBACK_SECONDS = 120


class Client:
    def __init__(self, config: Path | None, data: Path | None, url: str | None = None) -> None:
        self.data, self.is_local = DataFolder.at(data), url is None
        self.url = (
            (url if "://" in url else f"http://{url}").rstrip("/") if url else self._local_url()
        )
        last_start = read_record(self.data.last_start_file) if self.is_local else {}
        started_with = Path(last_start["config"]) if last_start.get("config") else None
        file = ConfigFile.at(
            config or (started_with if started_with and started_with.exists() else None)
        )
        if last_start and file.digest != last_start.get("config_digest"):
            say(
                "warning: The config has changed since the server started. To use it: shiftboss down, then up.",
                "yellow",
            )
        self.key = os.environ.get(KEY_VARIABLE) or file.api_key()
        self._http = httpx.Client(
            headers={b"Authorization": f"Bearer {self.key}".encode()} if self.key else {},
            timeout=httpx.Timeout(None, connect=10),
            trust_env=not self.is_local,
            verify=self.url.startswith(
                "https"
            ),  # loading the certificates takes longer than the call
        )

    def task_url(self, name: str) -> str:
        if name in ("", ".", ".."):
            raise BadInput(f"`{name}` is not a task's id. `shiftboss ls` lists them.")
        return f"{self.url}/control/v1/tasks/{quote(os.fsencode(name), safe='')}"

    def tasks(self, limit: int | None, **filters: Any) -> Json:
        """Follows the pages until it has `limit` tasks, or all."""
        tasks: list[Json] = []
        query = {name: value for name, value in filters.items() if value}
        while True:
            query["limit"] = min(limit - len(tasks), 500) if limit else 500
            page = self._call("GET", f"{self.url}/control/v1/tasks", params=query)
            tasks += page["tasks"]
            query["cursor"] = page["next_cursor"]
            if not page["next_cursor"] or len(tasks) == limit:
                return {"tasks": tasks, "next_cursor": page["next_cursor"]}

    def get(self, path: str, **query: Any) -> Json:
        return self._call("GET", f"{self.url}/control/v1/{path}", params=_given(query))

    def post(self, path: str, body: Json | None = None) -> Json:
        return self._call("POST", f"{self.url}/control/v1/{path}", content=json.dumps(body or {}))

    def delete(self, name: str) -> None:
        with self._stream("DELETE", self.task_url(name)):
            pass

    def lines(self, path: str, body: Json) -> Iterator[Json]:
        with self._stream(
            "POST", f"{self.url}/control/v1/{path}", content=json.dumps(body)
        ) as response:
            yield from map(json.loads, response.iter_lines())

    def poll(self, path: str, **query: Any) -> Iterator[Json]:
        """Asks again and again, and rides out the server's restart."""
        heard_at = time.monotonic()
        while True:
            try:
                yield self.get(path, **query)
                heard_at = time.monotonic()
            except Unavailable:
                if time.monotonic() - heard_at > _COMEBACK_SECONDS:
                    raise
                time.sleep(0.5)

    def task(self, name: str, wait: float = 0) -> Json:
        return self._call("GET", self.task_url(name), params={"wait": wait})

    def steer(self, name: str, verb: str, message: str | None = None, **terms: Any) -> Json:
        return self._call(
            "POST",
            f"{self.task_url(name)}/{verb}",
            content=json.dumps({"message": message} | terms),
        )

    def text(self, name: str, part: str, **query: Any) -> Iterator[bytes]:
        with self._stream("GET", f"{self.task_url(name)}/{part}", params=_given(query)) as response:
            yield from response.iter_bytes()

    def watch(self, name: str, **query: Any) -> Iterator[Json | bytes]:
        """Each change and each piece of the log, until the task has settled. Rides out the server's restart."""
        lost_at = None
        while True:
            try:
                with self._stream(
                    "GET", f"{self.task_url(name)}/watch", params=_given(query)
                ) as response:
                    lost_at = None
                    for event in map(json.loads, response.iter_lines()):
                        if "log" in event:
                            query |= {"offset": event["offset"], "tail": None}
                        yield event.get("task") or base64.b64decode(event["log"])
                        if event.get("task", {}).get("settled"):
                            return
            except Unavailable:
                if lost_at and time.monotonic() - lost_at > _COMEBACK_SECONDS:
                    raise
            if lost_at is None:
                lost_at = time.monotonic()
                say(
                    "The server is away, and the task is safe. Waiting for `shiftboss up`…",
                    "yellow",
                )
            time.sleep(0.5)
            if self.is_local:
                self.url = self.data.running_server().get("url", self.url)

    def _local_url(self) -> str:
        if url := self.data.running_server().get("url"):
            return str(url)
        raise Unavailable(
            f"No server is running on {self.data.root}. Start one with `shiftboss up -d`, or give --url."
        )

    def _call(self, method: str, url: str, **options: Any) -> Json:
        with self._stream(method, url, **options) as response:
            try:
                return dict(json.loads(response.read()))
            except (ValueError, TypeError):
                raise BadInput(f"{self.url} does not answer like Shiftboss. Check --url.") from None

    @contextlib.contextmanager
    def _stream(self, method: str, url: str, **options: Any) -> Iterator[httpx.Response]:
        try:
            with self._http.stream(method, url, **options) as response:
                if not response.is_success:
                    raise self._refusal(response)
                yield response
        except (httpx.InvalidURL, httpx.UnsupportedProtocol) as error:
            raise BadInput(
                f"`{self.url}` is not a URL like http://127.0.0.1:8080 ({error})."
            ) from None
        except httpx.TransportError as error:
            raise Unavailable(
                f"Cannot reach {self.url} ({error}). Is `shiftboss up` running there?"
            ) from None

    def _refusal(self, response: httpx.Response) -> ShiftbossError:
        status = response.status_code
        try:
            detail = str(json.loads(response.read())["detail"])
        except (ValueError, LookupError, TypeError):
            detail = f"{self.url} answered {status}, and not like Shiftboss. Check --url."
        return (
            BadInput
            if status in (400, 413, 422)
            else Unavailable
            if status > 500
            else ShiftbossError
        )(detail)


def _given(query: Json) -> Json:
    return {name: value for name, value in query.items() if value}
