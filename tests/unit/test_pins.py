"""Reading a project's pinned versions, and holding a tool's answer against them."""

import subprocess

import pytest

from adapters.sandbox.pin_files import read_pins
from domain.sandbox.pins import Pin
from domain.sandbox.version_probe import PROJECTS_PYTHON, script_for, versions_in
from tests.support.repos import Repo
from tests.support.toolchains import write_programs


def pinned(clone, folder=""):
    return {tool: " ".join(pin.versions) for tool, pin in read_pins(clone, folder).by_tool.items()}


@pytest.mark.parametrize(
    ("name", "content", "expected"),
    [
        (".nvmrc", "\ufeff# why\r\n v20.1 # this\r\nkey=value\r\n", {"node": "v20.1"}),
        (".node-version", "20\n".encode("utf-16"), {"node": "20"}),
        (".python-version", "3.12\n3.11\n", {"python": "3.12 3.11"}),
        (".tool-versions", "nodejs\t20 18\n\ngolang 1.22\nx\n", {"node": "20 18", "go": "1.22"}),
        (".tool-versions", "a;b 1\n-x 1\nnode $(x)\n", {}),
        ("mise.toml", "[tools]\nnode = 20\ngo = [{version = '1'}]", {"node": "20", "go": "1"}),
        (".config/mise.toml", "tools.'aqua:jqlang/jq' = '1.7'", {"jq": "1.7"}),
        ("mise.toml", "tools = 1", {}),
        ("rust-toolchain", "nightly-2024-01-01\n", {"rust": "nightly-2024-01-01"}),
        ("rust-toolchain.toml", "[toolchain]\nchannel = '1.75'", {"rust": "1.75"}),
        (".sdkmanrc", "# auto\njava = 21.0.2-tem", {"java": "21.0.2-tem"}),
        ("package.json", '{"volta": {"node": "20.1.0", "extends": "x"}}', {"node": "20.1.0"}),
    ],
)
def test_each_kind_of_file_is_read(tmp_path, name, content, expected):
    Repo(tmp_path).write({name: content})
    assert (pinned(tmp_path), read_pins(tmp_path).malformed) == (expected, [])


def test_the_nearest_file_wins_and_no_link_leads_out_of_the_clone(tmp_path):
    clone = tmp_path / "clone"
    Repo(tmp_path).write({"outside": "3.1", "clone/mise.toml": "[tools", "clone/versions": "3.2"})
    Repo(clone).write({".nvmrc": "18", "web/.nvmrc": "20"})
    (clone / ".ruby-version").symlink_to(tmp_path / "outside")
    (clone / ".python-version").symlink_to("versions")
    assert pinned(clone, "web") == {"node": "20", "python": "3.2"}
    assert read_pins(clone).malformed == ["mise.toml"]


@pytest.mark.parametrize(
    ("tool", "pin", "accepted", "refused"),
    [
        ("node", "v2", "2.1.0", "20.1.0"),
        ("node", "lts/Iron", "20.1.0", "22.0.0"),
        ("node", "18.x", "18.1.0", "19.0.0"),
        ("python", "cpython@3.1", "3.1.4", "3.11.0"),
        ("ruby", "ruby-2.7.1", "2.7.1p83", "2.7.10"),
        ("go", "prefix:1.20", "1.20", "1.21.0"),
        ("rust", "nightly-2024-01-01", "1.77.0-nightly", "1.77.0"),
        ("rust", "stable", "1.77.0", "1.78.0-beta.1"),
        ("java", "temurin-17.0.9+9", "17.0.9", "17.0.15"),
        ("java", "zulu-17.46.19", "17.0.9", "21"),
        ("java", "8.0.392-tem", "1.8.0_392", "11.0.2"),
        ("java", "1.8", "1.8.0_392", "18"),
    ],
)
def test_a_version_is_held_against_a_pin(tool, pin, accepted, refused):
    pin = Pin(tool, (pin,), "file")
    assert (pin.is_definite, pin.accepts(accepted), pin.accepts(refused)) == (True, True, False)


@pytest.mark.parametrize("version", ["latest", "lts/*", "system", "ref:abc", "pypy3.10", "my-env"])
def test_a_name_is_no_version_to_hold_a_tool_to(version):
    assert not Pin("python", (version,), "file").is_definite


def test_only_a_tools_own_answer_counts_as_its_version(tmp_path):
    scripts = {
        "bin/node": "echo 'WARN missing: node@19.0.0' >&2; echo v20.1.0",
        "bin/java": "echo Picked up 1.2 >&2; echo 'openjdk version \"21\" 2023-09-19' >&2",
        "bin/ruby": "echo ruby 3.3.0 is not installed; exit 1",
        "bin/jq": "echo 'WARN 9.9' >&2; echo jq-1.7.1",
        "bin/python": "echo Python 3.9.0",
        ".venv/bin/python": "echo Python 3.12.1",
    }
    write_programs(tmp_path, scripts)
    script = script_for(["node", "java", "ruby", "jq", "python"], {"python": PROJECTS_PYTHON})
    environment = {"PATH": f"{tmp_path}/bin:/usr/bin:/bin"}
    output = subprocess.check_output(script, shell=True, cwd=tmp_path, env=environment, text=True)
    expected = {"node": "20.1.0", "java": "21", "jq": "1.7.1", "python": "3.12.1"}
    assert versions_in(output) == expected
