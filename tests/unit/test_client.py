"""The CLI's client, with a mock in place of the network."""

import httpx
import pytest

from adapters.data_folder import DataFolder
from cli import client as client_module
from cli.client import Client
from cli.doctor import _trial_findings
from cli.pipeline_output import path_of


@pytest.fixture
def server(monkeypatch):
    """What the data folder says of its running server."""
    server = {"url": "http://127.0.0.1:1"}
    monkeypatch.setattr(DataFolder, "running_server", lambda folder: server)
    return server


@pytest.fixture
def new_client(tmp_path, server):
    def new_client(answer):
        config = tmp_path / "config.toml"
        config.touch()
        client = Client(config, tmp_path)
        client._http = httpx.Client(transport=httpx.MockTransport(answer))
        return client

    return new_client


@pytest.mark.parametrize(
    ("name", "sent"), [("", "%20"), (".", "%2E"), ("..", "%2E%2E"), ("a/b?.c", "a%2Fb%3F.c")]
)
def test_an_odd_id_cannot_lead_to_another_route(new_client, name, sent):
    def echo(request):
        return httpx.Response(200, json={"path": request.url.raw_path.decode()})

    assert new_client(echo).get(path_of(name))["path"] == f"/control/v1/runs/{sent}"


def test_a_poll_follows_a_local_server_that_comes_back_on_another_port(
    new_client, server, monkeypatch
):
    monkeypatch.setattr(client_module, "_RETRY_SECONDS", 0)
    ports = []

    def answer(request):
        ports.append(request.url.port)
        if len(ports) == 1:
            server["url"] = "http://127.0.0.1:2"
            raise httpx.ConnectError("refused")
        return httpx.Response(200, json={})

    next(new_client(answer).poll("merges"))
    assert ports == [1, 2]


def test_doctor_says_so_if_someone_stops_its_trial_task(new_client):
    stopped = {"id": "trial", "state": "stopped", "settled": True}
    stopped |= dict.fromkeys(["receipt", "error", "hold"])
    client = new_client(lambda request: httpx.Response(200, json=stopped))
    (finding,) = _trial_findings(client, {}, {"programs": {}})
    assert not finding["ok"]
    assert "was stopped" in finding["detail"]
