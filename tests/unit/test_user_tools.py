"""Which of the user's tools and settings a process is lent, and which it never is."""

import os
import tomllib
from pathlib import Path
from unittest import mock

import pytest

from adapters import config_loader
from adapters.config_file import ConfigFile
from adapters.network.plan import NetworkPlan
from adapters.network.planning import for_machines_network, with_proxy_variables
from adapters.sandbox.connection_settings import connection_loan
from adapters.sandbox.user_tools import describe_settings, lend_tools
from domain.text import hide
from tests.support.repos import Repo
from tests.support.toolchains import write_programs

CERTIFICATE = "-----BEGIN CERTIFICATE-----\n"
KEY = "-----BEGIN PRIVATE KEY-----\nsecret\n"
LOCAL = "127.0.0.1,localhost,::1"


@pytest.fixture
def home(tmp_path):
    (tmp_path / "user").mkdir()
    with mock.patch.dict(os.environ, {"HOME": str(tmp_path / "user"), "PATH": "/none"}, clear=True):
        yield tmp_path / "user"


def lend(home, *folders, clone=None):
    site = home.parent / "site"
    Repo(site / "agent/repo").write(clone or {})
    search_path = os.pathsep.join(str(home / folder) for folder in folders)
    return lend_tools(search_path, site / "agent/home", site, site / "agent/repo")


def everything_in(variables, access):
    roots = [*access.readable, *access.covered.values()]
    files = [path for root in roots for path in (root, *root.rglob("*")) if path.is_file()]
    return "\n".join([*variables.values(), *(path.read_text() for path in files)])


@pytest.mark.parametrize(
    ("variable", "folder"),
    [
        ("PYENV_ROOT", ".pyenv/shims"),
        ("RBENV_ROOT", "elsewhere/rbenv/shims"),
        ("ASDF_DATA_DIR", ".asdf/shims"),
        ("MISE_DATA_DIR", ".local/share/mise/shims"),
        ("VOLTA_HOME", ".volta/bin"),
    ],
)
def test_a_version_manager_on_the_path_is_told_where_its_folder_is(home, variable, folder):
    write_programs(home, {f"{folder}/tool": ""})
    assert lend(home, folder)[0][variable] == str((home / folder).parent)
    assert variable not in lend(home, "bin")[0]


def test_asdfs_defaults_lie_above_the_clone_wherever_the_sandbox_shows_it(home):
    Repo(home).write({".asdf/shims/node": "", ".tool-versions": "nodejs 20.1.0 # secret\n"})
    defaults = home.parent / "site/.tool-versions"
    assert defaults in lend(home, ".asdf/shims")[1].readable
    site, moved_home = defaults.parent, Path("/moved/workspace/home")
    _, access = lend_tools(f"{home}/.asdf/shims", moved_home, site, site / "agent/repo")
    assert access.covered[Path("/moved/.tool-versions")].read_text() == "nodejs 20.1.0\n"


@pytest.mark.parametrize(
    ("usual", "pin", "first"),
    [
        (".nvm/versions/node/v20.1.0/bin", "18", ".nvm/versions/node/v18.10.0/bin"),
        (".nvm/versions/node/v18.9.0/bin", "18", ".nvm/versions/node/v18.9.0/bin"),
        (".nvm/versions/node/v20.1.0/bin", "19", ".nvm/versions/node/v20.1.0/bin"),
        ("system/bin", "v18.9.0", ".nvm/versions/node/v18.9.0/bin"),
        ("system/bin", "../../../system", "system/bin"),
        (".asdf/shims", "18", ".asdf/shims"),
    ],
)
def test_the_installed_version_that_is_pinned_goes_first_unless_a_shim_chooses(
    home, usual, pin, first
):
    folders = [f".nvm/versions/node/v{one}/bin" for one in ("18.9.0", "18.10.0", "20.1.0")]
    write_programs(home, {f"{folder}/node": "" for folder in (*folders, usual)})
    variables, _ = lend(home, usual, clone={".nvmrc": pin})
    assert variables["PATH"].split(os.pathsep)[0] == str(home / first)


def test_java_home_follows_the_version_that_the_project_pins(home):
    jdks = home / ".sdkman/candidates/java"
    for version in ("17.0.9-tem", "21.0.2-tem"):
        write_programs(jdks / version, {"bin/java": "", "release": ""})
    (jdks / "current").symlink_to(jdks / "21.0.2-tem")
    os.environ.update(JAVA_HOME=f"{jdks}/current", PATH=f"{jdks}/current/bin")
    assert lend(home, jdks / "current/bin")[0]["JAVA_HOME"] == f"{jdks}/21.0.2-tem"
    variables, _ = lend(home, jdks / "current/bin", clone={".sdkmanrc": "java=17.0.9-tem"})
    assert variables["JAVA_HOME"] == f"{jdks}/17.0.9-tem"


def test_a_variable_is_lent_only_if_it_names_an_installation(home):
    programs = ("go/bin/go", "dotnet", "other/bin/x", "other/lib/x", "app/bin/x", "app/lib/x")
    write_programs(home, dict.fromkeys((*programs, ".gradle/gradle.properties"), ""))
    homes = {"GOROOT": "go", "OTHER_HOME": "other", "APP_ROOT": "app", "GRADLE_HOME": ".gradle"}
    os.environ.update({name: str(home / path) for name, path in homes.items()})
    os.environ["DOTNET_ROOT"] = str(home)
    variables, access = lend(home, "other/bin")
    assert (set(variables), access.readable) == ({"PATH", "GOROOT", "OTHER_HOME"}, [home / "go"])


def test_registries_are_lent_and_no_credential_beside_them(home):
    files = {
        ".npmrc": "@a:registry = https://npm.corp/\n//npm.corp/:_authToken=secret\n_auth=secret\n"
        "@b:registry=https://ann:secret@npm.corp/\n",
        ".config/pip/pip.conf": "[global]\nindex-url = https://pypi.corp/simple\n"
        f"find-links =\n  {home}/wheels\n  {home}/.ssh\n"
        "[install]\nextra_index_url = https://dl.corp/secret0123456789ab/simple\n",
        "wheels/a.whl": "a wheel",
        ".ssh/id": "secret",
        ".config/go/env": "GOPROXY=https://go.corp,direct\nGOAUTH=secret\n",
        ".config/uv/uv.toml": "[[index]]\nurl = 'https://uv.corp'\npassword = 'secret'",
        ".cargo/config.toml": "source.crates-io.replace-with = 'own'\nregistry.token = 'secret'\n"
        "registries.own = { index = 'sparse+https://crates.corp/', token = 'secret' }",
    }
    Repo(home).write(files)
    os.environ.update(UV_INDEX_URL="https://pypi.corp/?key=secret", NPM_TOKEN="secret")
    lent = everything_in(*lend(home))
    wanted = ("@a:registry", "pypi.corp/simple", "a wheel", "go.corp", "uv.corp", "crates.corp")
    assert ([word for word in wanted if word not in lent], "secret" in lent) == ([], False)
    cargo = tomllib.loads((home.parent / "site/.cargo/config.toml").read_text())
    assert cargo["source"] == {"crates-io": {"replace-with": "own"}}
    assert "not get PIP_EXTRA_INDEX_URL, UV_INDEX_URL, npm's @b:registry" in describe_settings()


@pytest.mark.parametrize(
    ("value", "is_lent"),
    [
        ("https://a.corp,https://ann:secret@b.corp,direct", False),
        ("https://a.corp|https://ann:secret@b.corp", False),
        ("ann:secret@a.corp", False),
        ("https://ann:sec/ret@a.corp", False),
        ("https://ann:sec,ret@a.corp", False),
        ("https://a.corp/go,https://secret@b.corp", False),
        ("https://a.corp/t/123e4567-e89b-12d3-a456-426614174000/go", False),
        ("https://a.corp/1aB2c-D3eF4gH5_iJ6kL/team/", False),
        ("https://a.corp/:_authToken=secret", False),
        ("https://a.corp:8443/feed@Local/v1,https://[::1]:3000|direct", True),
        ("https://artifactory01euwest.corp/api/go/go-remote-virtual-2024", True),
    ],
)
def test_a_url_is_held_back_wherever_it_has_a_credential(home, value, is_lent):
    os.environ["GOPROXY"] = value
    assert ("GOPROXY" in connection_loan().variables) == is_lent


def test_a_token_in_nodes_own_npmrc_is_covered(home):
    write_programs(home, {"node/bin/node": ""})
    Repo(home).write({"node/etc/npmrc": "registry=https://npm.corp/\n_authToken=secret\n"})
    _, access = lend(home, "node/bin")
    assert access.covered[home / "node/etc/npmrc"].read_text() == "registry=https://npm.corp/\n"


def test_malformed_settings_stop_no_task(home):
    names = (".config/pip/pip.conf", ".cargo/config.toml", ".config/mise/config.toml", ".npmrc")
    Repo(home).write(dict.fromkeys((*names, ".local/share/mise/shims/x"), b"[\xff"))
    variables, _ = lend(home, ".local/share/mise/shims")
    assert Path(variables["MISE_GLOBAL_CONFIG_FILE"]).read_text() == "[tools]\n[settings]\n"


def test_certificates_are_lent_and_no_private_key(home):
    Repo(home).write({"ca/a.pem": CERTIFICATE, "ca/both.pem": CERTIFICATE + KEY, "ca/key": KEY})
    (home / "link").symlink_to("ca/a.pem")
    paths = {"SSL_CERT_FILE": "link", "SSL_CERT_DIR": "ca", "PIP_CERT": "ca/both.pem"}
    os.environ.update({name: str(home / path) for name, path in paths.items()})
    os.environ["DENO_CERT"] = "/missing"
    loan = connection_loan()
    assert loan.variables == {"SSL_CERT_FILE": f"{home}/ca/a.pem", "SSL_CERT_DIR": f"{home}/ca"}
    assert "secret" not in everything_in(loan.variables, loan.access)


def test_the_proxy_suits_each_kind_of_network(home):
    os.environ.update(https_proxy="http://a:b@localhost:3128", NO_PROXY=".corp")
    lent = connection_loan().variables
    assert lent["no_proxy"] == lent["NO_PROXY"] == f".corp,{LOCAL}"
    assert with_proxy_variables(lent, NetworkPlan(host_ports=[3128])) == lent
    assert "https_proxy" not in with_proxy_variables(lent, NetworkPlan(host_ports=[5432]))
    assert "a:b" not in str(with_proxy_variables(lent, NetworkPlan(allow_list=[])))
    assert for_machines_network(lent, "http://boss:8080")["NO_PROXY"] == f".corp,{LOCAL},boss"


def test_a_repos_proxy_replaces_the_servers_in_both_letter_cases(home):
    os.environ["https_proxy"] = "http://server:1"
    environment = connection_loan().variables | {"HTTPS_PROXY": "http://repo:1"}
    assert with_proxy_variables(environment, NetworkPlan())["https_proxy"] == "http://repo:1"


@pytest.mark.parametrize(
    ("url", "printed", "masked"),
    [
        ("http://ann:p%40ssword@proxy:1", "p@ssword p%40ssword YW5uOnBAc3N3b3Jk", "*** *** ***"),
        ("ann:pw@proxy:1", "ann:pw@proxy:1 pwd", "***@proxy:1 pwd"),
        ("http://proxy:3128", "http://proxy:3128", "http://proxy:3128"),
    ],
)
def test_a_proxys_password_is_a_secret_in_each_form(home, url, printed, masked):
    os.environ["ALL_PROXY"] = url
    Repo(home).write({"config.toml": ""})
    assert hide(printed, config_loader.load(ConfigFile.at(home / "config.toml")).secrets) == masked
