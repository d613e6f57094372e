"""The user's toolchains, CAs and proxy in a task, with real mise and Java."""

import contextlib
import json

import pytest

from tests.support.repos import ANSWER, FIX, Repo
from tests.support.sshd import Sshd
from tests.support.stack import Stack
from tests.support.toolchains import company_proxy, install_mise, write_programs
from tests.support.tools import from_conda_forge, with_sandbox

CONFIG = "[orchestrator]\nmax_retries = 0\n"


@pytest.fixture(scope="module")
def proxy(tmp_path_factory):
    with company_proxy(tmp_path_factory.mktemp("company") / "certificates") as proxy:
        yield proxy


@pytest.fixture(scope="module", params=["bubblewrap", "none"])
def user(request, tmp_path_factory, engine, proxy):
    """A server whose data folder is in its user's home, as it is by default."""
    folder = tmp_path_factory.mktemp("user") / "a stack"
    variables = {
        "SHIFTBOSS_SANDBOX": request.param,
        "JAVA_HOME": str(from_conda_forge("openjdk", "21").parent / "lib/jvm"),
        "SSL_CERT_FILE": str(proxy.certificate),
        "HTTPS_PROXY": f"http://ann:p%40ssword@127.0.0.1:{proxy.server_address[1]}",
    }
    with contextlib.closing(Stack(folder, CONFIG, engine=engine, **variables)) as stack:
        stack.data = stack.home / "data"
        stack.environment["SHIFTBOSS_DATA"] = str(stack.data)
        stack.environment["PATH"] = with_sandbox(*install_mise(stack.home))["PATH"]
        stack.is_confined = request.param != "none"
        yield stack.up()


def project(tmp_path, files):
    return Repo.make(tmp_path / "project", ANSWER | files)


def notices(task):
    return [warning for warning in task["receipt"]["warnings"] if "pinned" in warning]


def test_mise_runs_the_pinned_version_or_the_default_and_keeps_the_users_secrets(user, tmp_path):
    repo = project(tmp_path, {"mise.toml": '[tools]\nnode = "18"\n[env]\nA = "b"\n'})
    script = f"{FIX}; node --version; mise env | grep -c secret; cd; node --version"
    task = user.run(script, repo, setup="mise -q install", checks=["node --version | grep v18"])
    assert user.log(task).split()[-3:] == ["v18.1.0", "0", "v22.3.0"]
    assert (task["receipt"]["verdict"], notices(task)) == ("verified", [])


def test_a_pinned_version_that_does_not_run_is_told_to_the_agent_and_in_the_receipt(user, tmp_path):
    task = user.run(f'{FIX}; echo "$SHIFTBOSS_NOTICE"', project(tmp_path, {".nvmrc": "v19\n"}))
    notice = "A pinned version is not used: .nvmrc pins node v19, but 22.3.0 runs here."
    assert (notices(task), user.log(task)) == ([notice], f"{notice}\n")


def test_without_shims_the_pinned_version_goes_first_on_the_path(user, tmp_path):
    write_programs(user.home, {".nvm/versions/node/v16.2.0/bin/node": "echo v16.2.0"})
    activated = f"{user.home}/.local/share/mise/installs/node/22/bin:{with_sandbox()['PATH']}"
    repo = project(tmp_path, {".nvmrc": "lts/gallium"})
    script = "node --version; echo 18 > .nvmrc"
    task = user.run(script, repo, search_path=activated, checks=["node --version"])
    assert (user.log(task), task["receipt"]["checks"][0]["output"]) == ("v16.2.0\n", "v18.1.0")


def test_java_is_found_by_its_variable_and_its_home_is_the_attempts(user, repo):
    show = '"$JAVA_HOME/bin/java" -XshowSettings:properties -version 2>&1'
    checks = [f'{show} | grep -F "user.home = $HOME"']
    if user.is_confined:  # Java would print the variable at each start
        checks.append('test -z "$JAVA_TOOL_OPTIONS"')
    assert user.run(FIX, repo, checks=checks)["receipt"]["verdict"] == "verified"


def test_the_servers_proxy_and_ca_work_and_the_password_is_masked(user, repo, proxy):
    fetch = (
        'python -c "from urllib.request import urlopen; '
        "print(urlopen('https://packages.corp').read().decode(), end='')\"; echo $HTTPS_PROXY"
    )
    task = user.run(f"{FIX}; git commit -qam Fix; git push -q", repo, setup=fetch, checks=[fetch])
    output = f"package\nhttp://***@127.0.0.1:{proxy.server_address[1]}"
    assert (user.log(task).strip(), task["receipt"]["checks"][0]["output"]) == (output, output)
    assert "Basic YW5uOnBAc3N3b3Jk" in proxy.heads[-1]


def test_a_confined_task_cannot_change_a_tool_or_read_the_settings_beside_it(user, repo, proxy):
    Repo(user.home).write({".npmrc": "registry=https://npm.corp/\n//npm.corp/:_authToken=secret"})
    script = 'cat "$NPM_CONFIG_GLOBALCONFIG"'
    if user.is_confined:
        script += f"""; cd "{user.home}"; exec 2>/dev/null
            cat .npmrc .config/mise/config.toml {proxy.certificate.parent}/key.pem
            touch .local/share/mise/installs/planted && echo planted; true"""
    assert user.log(user.run(script, repo)) == "registry=https://npm.corp/\n"


def test_a_confined_task_cannot_read_a_token_in_nodes_installation(user, repo):
    node = user.home / ".nvm/versions/node/v14.0.0"
    write_programs(node, {"bin/node": "echo v14.0.0", "lib/module": ""})
    Repo(node).write({"etc/npmrc": "fund=false\n//npm.corp/:_authToken=secret\n"})
    search_path = f"{node}/bin:{with_sandbox()['PATH']}"
    log = user.log(user.run(f'cat "{node}/etc/npmrc"', repo, search_path=search_path))
    assert ("fund=false" in log, "secret" in log) == (True, not user.is_confined)


def test_doctor_compares_each_tool_with_the_shells_and_names_an_unused_pin(user, tmp_path):
    scripts = {
        "bin/ruby": 'test "$FROM_SHELL" && echo ruby 3.3.0 || echo ruby 2.7.0',
        "bin/zig": 'test "$FROM_SHELL" && echo 0.13.0',
    }
    write_programs(tmp_path, scripts)
    repo = project(tmp_path, {".tool-versions": "nodejs 18.1.0\n", ".ruby-version": "3.3"})
    shell = {"PATH": f"{tmp_path}/bin:{user.environment['PATH']}", "FROM_SHELL": "1"}
    printed = user.cli("doctor", "--json", cwd=repo.path, status=1, **shell).stdout
    found = {one["subject"]: (one["ok"], one["detail"]) for one in json.loads(printed)["findings"]}
    for subject, ok, words in [
        ("tool node", True, "18.1.0, as in your shell"),
        ("tool ruby", False, "3.3.0 in your shell, but 2.7.0 in a task"),
        ("tool zig", False, "does not run in a task"),
        ("pin", False, ".ruby-version pins ruby 3.3, but 2.7.0 runs here"),
        ("connection settings", True, "HTTPS_PROXY, NO_PROXY, SSL_CERT_FILE"),
    ]:
        assert (found[subject][0], words in found[subject][1]) == (ok, True), found[subject]


@pytest.mark.slow
def test_an_ssh_host_lends_its_own_users_tools_and_is_asked_for_its_own_versions(
    new_stack, tmp_path
):
    with contextlib.closing(Sshd(tmp_path / "host")) as host:
        path = with_sandbox(*install_mise(host.home))["PATH"]
        config = "orchestrator.max_running = 0\n" + host.start().config(more=f'path = "{path}"')
        repo = project(tmp_path, {".tool-versions": "nodejs 18.1.0\nzig 0.1.0"})
        stack = new_stack(config).up()
        task = stack.cleaned_up(stack.create(f"{FIX}; node --version", repo))
    assert (task["host"], stack.log(task)) == ("ssh/big", "v18.1.0\n")
    assert notices(task) == [
        "A pinned version is not used: .tool-versions pins zig 0.1.0, which does not run here."
    ]
