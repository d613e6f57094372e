"""The sandbox's settings, and the pure rules behind its guards."""

import os
import re
import tomllib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from adapters.network.server_relay import agent_route
from adapters.outpost.spool import RemoteJob, SandboxRules
from adapters.outpost.uploaded_log import UploadedLog
from adapters.server_networks import service_addresses
from adapters.supervisor.cgroup import Cgroup
from api.agent import git, models, task
from domain.config import Config
from domain.errors import BadInput
from domain.llm.web_access import web_features
from domain.parsing import parse
from domain.sandbox.confinement import Confinement
from domain.sandbox.masking import Masker
from domain.task.attempt import Attempt, Claimant
from domain.task.recipe import read_recipe
from tests.support.tasks import NOW, a_task


def config_of(text):
    return parse(Config, tomllib.loads(text), "config")


@pytest.mark.parametrize(
    ("setting", "problem"),
    [
        ('network = "off"', '"open", "host", "none"'),
        ("network = false", '"open", "host", "none"'),
        ('network = ["pipy"]', "no set of hosts"),
        ('network = ["https://example.com/"]', "Leave out any scheme"),
        ('network = ["*"]', "not like `example.com`"),
        ("host_ports = [70000]", "host_ports"),
        ('network = "host"\nhost_ports = []', "every port is reached"),
        ("disk_mb = true", "disk_mb"),
        ("memory_mb = 0", "memory_mb"),
        ('member_tools = ["missing"]', "not configured"),
    ],
)
def test_a_bad_setting_is_named(setting, problem):
    with pytest.raises(BadInput, match=re.escape(problem)):
        config_of(f"[orchestrator]\n{setting}")


def test_a_repos_own_file_cannot_set_them():
    with pytest.raises(BadInput, match="unknown key `network`"):
        read_recipe(b'network = "host"', "file")


@pytest.mark.parametrize(
    "address",
    [
        "app",
        "https://Git.example/org/app/",
        "git@git.example:org/app.git",
        "ssh://git.example:22/org/app",
    ],
)
def test_a_repos_keys_win_one_by_one_under_any_of_its_addresses(address):
    config = config_of("""
        orchestrator = { network = "none", memory_mb = "5", disk_mb = 6 }
        repos.app = { url = "https://git.example/org/app.git", network = ["PyPI"], disk_mb = 7 }
    """)
    assert config.confinement_of(config.repo(address)) == Confinement(("pypi",), None, 5, None, 7)
    assert config.confinement_of(config.repo("https://git.example/org/app2")).network == "none"


@pytest.mark.parametrize(
    ("one", "other", "stricter"),
    [
        (Confinement(), Confinement(), Confinement()),
        (Confinement("host"), Confinement(None, []), Confinement("open", [])),
        (
            Confinement("host", disk_mb=9),
            Confinement("open", disk_mb=3),
            Confinement("open", disk_mb=3),
        ),
        (Confinement("none"), Confinement("open", [80]), Confinement("none", [])),
        (Confinement(["*.a.com", "b.com"]), Confinement(["x.a.com"]), Confinement(["x.a.com"], [])),
    ],
)
def test_a_member_and_a_server_get_the_stricter_of_their_settings(one, other, stricter):
    assert one.within(other) == other.within(one) == stricter


def test_a_repos_ports_or_its_shared_network_win_over_the_other_of_the_two():
    ports, shared = Confinement(None, [80]), Confinement("host")
    assert (ports.over(shared), shared.over(ports)) == (Confinement("open", [80]), shared)


def test_a_tool_that_is_not_granted_is_taken_off_a_members_stored_agent():
    settings = {"harness": "builtin", "tools": ["run", "deploy"]}
    claimant = Claimant(member="m", token_hash="", agent=settings)
    stored = a_task().but(current=Attempt(number=1, started_at=NOW, claimant=claimant))
    config = config_of('tools.deploy = { kind = "command", command = ["true"] }')
    assert config.agent_of(stored).tools == ("run",)


def test_the_engine_and_the_store_are_found_in_the_config():
    config = config_of("""
        engine = { address = "temporal:7233", ui = "https://sites.example/temporal" }
        store.url = "postgresql://me:p/ss@w@one,[::1]:6000/db?sslmode=require"
    """)
    assert service_addresses(config) == [("temporal", 7233), ("one", 5432), ("::1", 6000)]


def test_the_relay_passes_every_route_of_the_agents_and_nothing_like_one():
    paths = [route.path for part in (git, models, task) for route in part.router.routes]
    assert len(paths) > 10
    for path in paths:
        path = path.replace("{alias}", "0123abcd")
        assert agent_route(f"/{path}/?a=b") == f"{path}?a=b"
    for path in ("/agent/task/../../tasks", "/agent/task%2f", "/v1/agents", "http://a/agent/task"):
        assert agent_route(path) is None


@pytest.mark.parametrize(
    ("request_", "found"),
    [
        ({"tools": [{"type": "web_search_20250305", "name": "web_search"}]}, "web_search_20250305"),
        ({"tools": [{"type": "mcp", "server_url": "https://a"}]}, "mcp"),
        ({"tools": [{"type": "shell", "environment": {"type": "container_auto"}}]}, "shell"),
        ({"tools": [{"google_search": {}}]}, "google_search"),
        ({"web_search_options": {}}, "web_search_options"),
        ({"plugins": [{"id": "web"}]}, "plugins"),
        ({"messages": [{"content": [{"image_url": {"url": "https://a/b"}}]}]}, "image_url"),
        ({"messages": [{"content": [{"source": {"type": "url", "url": "x"}}]}]}, "url"),
        ({"input": [{"output": [{"file_url": "http://a"}]}]}, "file_url"),
        ({"tools": [{"name": "WebFetch"}, {"type": "function"}, {"type": "bash_20250124"}]}, None),
        ({"input": [{"content": [{"image_url": "data:image/png;base64,AA"}]}]}, None),
        (
            {"messages": [{"content": [{"type": "tool_use", "input": {"image_url": "http://a"}}]}]},
            None,
        ),
    ],
)
def test_what_would_have_a_provider_reach_the_web_is_found(request_, found):
    assert next(web_features(request_), None) == found


_LETTERS = st.text("abc", min_size=1, max_size=6)


@given(st.lists(_LETTERS, max_size=3), st.lists(_LETTERS, max_size=8))
def test_a_stream_is_masked_alike_however_it_is_cut(secrets, pieces):
    masker = Masker(secrets)
    masked = b"".join(masker.feed(piece.encode()) for piece in pieces) + masker.finish()
    pattern = "|".join(sorted(secrets, key=len, reverse=True)) or "$^"
    whole = "".join(pieces)
    assert masked.decode() == (re.sub(pattern, "***", whole) if whole else "")


def test_an_upload_is_masked_once_though_the_server_crashes_before_it_notes_that(tmp_path):
    log = UploadedLog(tmp_path / "log", 0, tmp_path / "progress", ["hunter2"])
    assert log.receive(0, b"one hun") == 7
    before_the_crash = log.progress_file.read_bytes()
    log.receive(7, b"ter2 two")
    log.progress_file.write_bytes(before_the_crash)
    assert log.receive(0, b"one hunter2 two hu") == 18
    log.finish()
    log.finish()
    assert log.path.read_text() == "one *** two hu"


@pytest.mark.parametrize(("confinement", "version"), [(Confinement(), 1), (Confinement("none"), 2)])
def test_a_job_with_demands_has_a_format_that_an_older_outpost_refuses(
    tmp_path, confinement, version
):
    job = RemoteJob(tmp_path / "jobs" / "setup")
    job.start({"environment": "setup-secret"}, tmp_path / "log", 100, SandboxRules(confinement, []))
    assert f'"format": {version}' in (job.folder / "order").read_text()
    job.end({})
    assert (job.begun, "secret" in (job.folder / "order").read_text()) == (True, False)


def test_a_version_2_cgroup_is_written_and_read_as_the_kernel_documents(tmp_path):
    (tmp_path / "membership").write_text("0::/\n")
    assert Cgroup.create(64, 10, tmp_path, tmp_path / "membership") is None
    (tmp_path / "cgroup.subtree_control").touch()
    cgroup = Cgroup.create(64, 10, tmp_path, tmp_path / "membership")
    folder = tmp_path / f"shiftboss-{os.getpid()}"
    assert [(folder / name).read_text() for name in ("memory.max", "pids.max")] == [
        "67108864",
        "10",
    ]
    (folder / "memory.events").write_text("max 12\noom 0\noom_kill 0\n")
    assert cgroup.exceeded() is None
    (folder / "pids.events").write_text("max 1\n")
    assert cgroup.exceeded() == "max_processes"
