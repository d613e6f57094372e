"""Networks that reach only the hosts on a list, or none."""

import json

import pytest

from tests.sandbox.world import MACHINE, OUTSIDE, probes, results, site
from tests.support.provider import in_turn
from tests.support.repos import FIX
from tests.support.tools import with_sandbox


def test_a_list_lets_its_hosts_through_and_names_the_others(anywhere, outside):
    stack, run = anywhere
    port = outside.port
    script = probes(
        named_set=f"pypi.org:{port}",
        pattern=f"files.example.com:{port}",
        tunnel=f"--proxytunnel FILES.example.com.:{port}",
        unlisted=f"other.test:{port}",
        lookalike=f"notexample.com:{port}",
        address=f"{OUTSIDE}:{port}",
        around_the_proxy=f"--noproxy '*' {OUTSIDE}:{port}",
    )
    task = run(script + FIX, "listed", checks=[probes(check="from-a-check.test")])
    assert list(results(stack.log(task)).values()) == ["200"] * 3 + ["403"] * 3 + ["000"]
    blocked = {"other.test", "notexample.com", OUTSIDE, "from-a-check.test"}
    assert set(task["receipt"]["blocked_hosts"]) == blocked
    assert "from-a-check.test" in stack.cli("show", task["alias"]).stdout


def test_none_reaches_only_the_agents_routes_and_a_failure_names_the_hosts(anywhere, outside):
    stack, run = anywhere
    with site("127.0.0.1") as local:
        script = probes(local=f"127.0.0.1:{local.port}") + "git fetch -q && echo fetched=yes; "
        task = run(f"{script}curl -sS pypi.org:{outside.port}; exit 1", "none")
    assert results(stack.log(task)) == {"local": "000", "fetched": "yes"}
    assert "blocked pypi.org: it is not on the config's `network` list" in stack.log(task)
    assert task["error"].endswith("The sandbox blocked these hosts (`network`): pypi.org.")


def test_a_listed_name_cannot_lead_to_loopback(boxed):
    with site("127.0.0.1") as local:
        task = boxed.run(probes(inward=f"inward.example.com:{local.port}"), "listed")
    assert (boxed.log(task), local.requests) == ("inward=403\n", [])


def test_a_listed_name_cannot_lead_to_shiftboss(new_stack, repo):
    config = '[orchestrator]\napi_key = "the-api-key"\nnetwork = ["machine.example.com"]'
    stack = new_stack(config, key="the-api-key", **with_sandbox()).up("--host", "0.0.0.0")
    with site(MACHINE) as service:
        api = stack.url.replace("127.0.0.1", "machine.example.com")
        script = probes(api=f"{api}/metrics", service=f"machine.example.com:{service.port}")
        assert stack.log(stack.run(script, repo)) == "api=403\nservice=200\n"


def test_a_program_that_ignores_the_proxy_is_held_to_the_same_list(boxed):
    with site(OUTSIDE, 80):
        script = probes(listed="--noproxy '*' pypi.org", unlisted="--noproxy '*' other.test")
        task = boxed.run(script + FIX, "listed")
    assert boxed.log(task) == "listed=200\nunlisted=000\n"
    assert task["receipt"]["blocked_hosts"] == ["other.test"]


def test_a_repos_settings_hold_however_its_address_is_written(boxed, outside):
    url = f"file://{boxed.folder.parent}/none/.git"
    assert boxed.log(boxed.run(probes(out=f"other.test:{outside.port}"), url)) == "out=403\n"


def test_the_built_in_agents_tools_are_held_to_the_list(boxed, provider, outside):
    provider.script = in_turn(f"curl -s other.test:{outside.port}; {FIX}")
    task = boxed.run("Mend it", "listed", agent="coder")
    assert task["receipt"]["blocked_hosts"] == ["other.test"]


@pytest.mark.parametrize("named_by", ["the server", "the repo"])
def test_a_companys_proxy_carries_the_listed_hosts_and_its_password_stays_outside(
    new_stack, repo, outside, named_by
):
    with site("127.0.0.1") as company:
        url = f"http://ann:p%40ssword@127.0.0.1:{company.port}"
        proxies = {"HTTPS_PROXY": url, "ALL_PROXY": url, "no_proxy": "pypi.org"}
        config = f'[repos.app]\nurl = "{repo}"\nnetwork = ["*.corp", "pypi"]\n'
        if named_by == "the repo":
            config += "".join(f'env.{name} = "{value}"\n' for name, value in proxies.items())
        variables = with_sandbox() | (proxies if named_by == "the server" else {})
        stack = new_stack(config, **variables).up()
        script = probes(
            plain="only-the-proxy-knows.corp/a?b",
            tunnel="--proxytunnel wiki.corp:443",
            direct=f"pypi.org:{outside.port}",
            unlisted="other.test",
        )
        task = stack.run(f"{script}env | grep -c ssword; true", repo)
    assert stack.log(task).split() == ["plain=200", "tunnel=200", "direct=200", "unlisted=403", "0"]
    login = "Basic YW5uOnBAc3N3b3Jk"
    assert company.requests == [
        ("GET http://only-the-proxy-knows.corp/a?b HTTP/1.1", login),
        ("CONNECT wiki.corp:443 HTTP/1.1", login),
        ("GET / HTTP/1.1", None),
    ]


def test_a_members_own_config_narrows_the_servers(new_stack, repo, outside):
    stack = new_stack('orchestrator.network = "host"').up()
    member = new_stack('orchestrator.network = ["pypi"]', **with_sandbox())
    member.spawn("join", stack.url, "--agent", "shell")
    script = probes(listed=f"pypi.org:{outside.port}", unlisted=f"other.test:{outside.port}")
    assert stack.log(stack.run(script, repo, mode="http_pull")) == "listed=200\nunlisted=403\n"


@pytest.mark.parametrize(
    ("repo_name", "status"), [("none", "400"), ("listed", "400"), ("open", "200")]
)
def test_the_gateway_refuses_hosted_web_tools_under_a_closed_network(
    boxed, provider, repo_name, status
):
    provider.script = lambda call: call.say("Hello")
    request = {"messages": [{"role": "user", "content": "Hi"}]}
    call = '-H "Authorization: Bearer $OPENAI_API_KEY" $OPENAI_BASE_URL/chat/completions -d '
    script = probes(
        plain=f"{call}'{json.dumps(request)}'",
        search=f"{call}'{json.dumps(request | {'web_search_options': {}})}'",
    )
    assert results(boxed.log(boxed.run(script, repo_name))) == {"plain": "200", "search": status}
