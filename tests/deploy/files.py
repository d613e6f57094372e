"""The files in deploy/, as their own tools read them."""

import json
import shutil
import subprocess
from pathlib import Path

import yaml

from tests.support.tools import from_conda_forge

ROOT = Path(__file__).parents[2]
DEPLOY = ROOT / "deploy"
KEY = "the-operators-key"
SECRETS = {"SHIFTBOSS_API_KEY": KEY, "POSTGRES_PASSWORD": "password"}


def run(*argv, **variables):
    return subprocess.run(argv, env=variables, capture_output=True, text=True)


def copied_to(folder):
    """Without the .env in which a developer keeps real keys."""
    return shutil.copytree(DEPLOY, folder / "deploy", ignore=shutil.ignore_patterns(".env"))


def compose_config(file, secrets=SECRETS):
    program = from_conda_forge("docker-compose", "5.5") / "docker-compose"
    return run(
        program, "--file", file, "config", "--format", "json", HOME=str(file.parent), **secrets
    )


def compose_services(folder):
    result = compose_config(copied_to(folder) / "compose.yaml")
    assert result.returncode == 0, result.stderr
    return json.loads(result.stdout.replace("$$", "$"))["services"]


def kubernetes_objects():
    return {
        one["kind"]: one for one in yaml.safe_load_all((DEPLOY / "kubernetes.yaml").read_text())
    }


def instructions(name):
    """The arguments of each such instruction in the Dockerfile's last stage."""
    lines = (DEPLOY / "Dockerfile").read_text().rpartition("\nFROM ")[2].splitlines()
    return [line.removeprefix(f"{name} ") for line in lines if line.startswith(f"{name} ")]
