"""A client of the runtime contract."""

import json
from pathlib import Path

from prometheus_client.parser import text_string_to_metric_families

EXAMPLES = Path(__file__).parents[2] / "examples"
LONGEST_LINE = 64 * 1024  # with its newline; the Go SDK stops reading at a longer one


def example(name):
    return (EXAMPLES / name / "config.toml").read_text().replace('"./', f'"{EXAMPLES / name}/')


class Runtime:
    def __init__(self, stack, prefix=""):
        self.stack, self.url = stack, f"{stack.url}{prefix}/v1"

    def post(self, path, expect=200, **body):
        response = self.stack.http.post(f"{self.url}/{path}", json=body)
        assert response.status_code == expect, response.text
        assert expect < 400 or set(response.json()) == {"error", "message", "details"}
        return response.json()

    def ask(self, agent, message="Hello", expect=200, **more):
        return self.post(f"agents/{agent}/invoke", expect, message=message, **more)

    def stream(self, agent, **more):
        with self.stack.http.stream(
            "POST", f"{self.url}/agents/{agent}/stream", json={"message": "Hi"} | more
        ) as response:
            assert response.headers["content-type"].startswith("text/event-stream")
            for line in response.iter_lines():
                assert len(line.encode()) < LONGEST_LINE
                field, _, value = line.partition(": ")
                if field == "event":
                    kind = value
                elif field == "data":
                    yield kind, json.loads(value)

    def agent(self, name):
        return next(
            one
            for one in self.stack.http.get(f"{self.url}/agents").json()["agents"]
            if one["name"] == name
        )

    def metric(self, name, **labels):
        text = self.stack.http.get(f"{self.url}/metrics", headers={"X-API-Key": ""}).text
        samples = (
            sample for family in text_string_to_metric_families(text) for sample in family.samples
        )
        return sum(
            one.value
            for one in samples
            if one.name == f"agentspec_{name}" and one.labels.items() >= labels.items()
        )


def run_of(stack, name, wait=0):
    return (
        stack.http.get(f"{stack.url}/control/v1/runs/{name}", params={"wait": wait})
        .raise_for_status()
        .json()
    )


def texts(request):
    return [message["content"] for message in request.body["messages"]]
