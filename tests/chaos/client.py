"""Talks to the control API as a careful client does: again and again, until it gets an answer."""

import time

import httpx

_OPEN_STATES = ["waiting", "queued", "assigned", "running", "verifying"]


def send(stack, method, path, body=None, key=None, once=None, **query):
    """Returns the first answer that is no outage. `once` is an idempotency key."""
    headers = {"X-API-Key": key, "Idempotency-Key": once}
    headers = {name: value for name, value in headers.items() if value}

    def request():
        url = f"{stack.url}/control/v1/{path}"
        return stack.http.request(method, url, json=body, params=query, headers=headers)

    return patiently(request)


def expect(answer, *statuses):
    """Returns the answer's JSON, if it has any. Fails on any other status."""
    assert answer.status_code in statuses, f"{answer.url}: {answer.status_code} {answer.text}"
    return answer.json() if answer.content else None


def get(stack, path, **query):
    return expect(send(stack, "GET", path, **query), 200)


def every(stack, path, field, **query):
    """Yields the items of all the pages of a list."""
    while True:
        page = get(stack, path, limit=200, **query)
        yield from page[field]
        if page["next_cursor"] is None:
            return
        query["cursor"] = page["next_cursor"]


def open_tasks(stack, limit):
    return get(stack, "tasks", state=_OPEN_STATES, limit=limit, files="count")["tasks"]


def submit_patiently(stack, request, key=None):
    expect(send(stack, "POST", "tasks", request, key, once=request["id"]), 201)


def patiently(request, seconds=300):
    deadline = time.monotonic() + seconds
    while True:
        try:
            if not _is_outage(answer := request()):
                return answer
        except (httpx.TransportError, KeyError):  # the second: there is no server.json just now
            pass
        assert time.monotonic() < deadline, "the server never came back"
        time.sleep(0.2)


def _is_outage(answer):
    """The first release answers a bare 500 to a request that its shutdown cuts off.

    Any other such answer comes with a traceback in the log, which fails the run.
    """
    return answer.status_code == 503 or answer.text == "Internal Server Error"
