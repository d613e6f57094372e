"""Installs Prefect and LiteLLM once, and runs them in a scratch home.

Nothing is sent off the machine.
"""

import contextlib
import json
import os
import secrets
import subprocess
import sys
from pathlib import Path

from benchmarks.processes import serving
from tests.support.ports import own_port
from tests.support.repos import ENVIRONMENT
from tests.support.tools import UV, installed

VERSIONS = {"prefect": "3.9.8", "litellm": "1.108.22"}
LITELLM_KEY = f"sk-{secrets.token_hex(24)}"
_PREFECT = {
    "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
    "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": "false",
    "PREFECT_TELEMETRY_ENABLE_RESOURCE_METRICS": "false",
    "PREFECT_LOGGING_LEVEL": "WARNING",
}
# On a file, flows that run at once stall for seconds, as Prefect's client backs off from SQLite's
# locks.
PREFECT_IN_MEMORY = {
    "PREFECT_SERVER_DATABASE_CONNECTION_URL": (
        "sqlite+aiosqlite:///file::memory:?cache=shared&uri=true&check_same_thread=false"
    )
}
_FETCHED = (
    "MODEL_COST_MAP",
    "ANTHROPIC_BETA_HEADERS",
    "AUTOROUTER_PRESETS",
    "BLOG_POSTS",
    "POLICY_TEMPLATES",
)
_LITELLM = {
    **{f"LITELLM_LOCAL_{name}": "True" for name in _FETCHED},
    "LITELLM_TELEMETRY_DISABLED": "true",
    "LITELLM_MODE": "PRODUCTION",
    "LITELLM_LOG": "ERROR",
    "LITELLM_MASTER_KEY": LITELLM_KEY,
}


def programs(package, extras=""):
    def install(folder):
        subprocess.run([UV, "venv", "--quiet", "--python", sys.executable, folder], check=True)
        wanted = f"{package}{extras}=={VERSIONS[package]}"
        subprocess.run(
            [UV, "pip", "install", "--quiet", "--compile-bytecode", "--python", folder, wanted],
            check=True,
        )

    return installed(f"peer-{package}-{VERSIONS[package]}", install) / "bin"


def _at_home(home, **variables):
    home.mkdir(exist_ok=True)
    return {
        "cwd": home,
        "env": {"PATH": os.environ["PATH"], "HOME": str(home), "DO_NOT_TRACK": "1", **variables},
    }


@contextlib.contextmanager
def prefect_server(home, **settings):
    """Its process and its API's URL.

    With its default services it stalls on SQLite's locks, which would be unfair.
    """
    port = own_port()
    api = f"http://127.0.0.1:{port}/api"
    argv = [programs("prefect") / "prefect", "server", "start", "--no-services", "--no-ui"]
    options = _at_home(home, PREFECT_API_URL=api, **_PREFECT, **settings)
    with serving(
        [*argv, "--host", "127.0.0.1", "--port", port],
        f"{api}/health",
        home / "server.log",
        **options,
    ) as it:
        yield it, api


@contextlib.contextmanager
def prefect_flow(home, api):
    """The URL that runs a flow.

    Its process lasts, as a Temporal worker does, so that no job pays for the imports.
    """
    port = own_port()
    argv = [programs("prefect") / "python", "-I", Path(__file__).with_name("flow.py"), port]
    url = f"http://127.0.0.1:{port}"
    options = _at_home(home, PREFECT_API_URL=api, **_PREFECT, **ENVIRONMENT)
    with serving(argv, url, home / "flow.log", **options):
        yield url


@contextlib.contextmanager
def litellm(home, upstream):
    """Its proxy's URL.

    It has no database, so it records no call, where Shiftboss records every one.
    """
    port, options = own_port(), _at_home(home, **_LITELLM)
    model = {"model": "openai/gpt-4o-mini", "api_base": upstream, "api_key": "none"}
    (home / "config.yaml").write_text(
        json.dumps({"model_list": [{"model_name": "default", "litellm_params": model}]})
    )
    argv = [
        programs("litellm", "[proxy]") / "litellm",
        "--config",
        "config.yaml",
        "--num_workers",
        1,
    ]
    url, address = f"http://127.0.0.1:{port}", ["--host", "127.0.0.1", "--port", port]
    with serving([*argv, *address], f"{url}/health/liveliness", home / "proxy.log", **options):
        yield url
