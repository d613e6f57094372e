"""Turns the containers of the Compose and Kubernetes files into plain processes.

Only places change: a volume becomes a folder, and an address becomes one on loopback.
"""

import contextlib
import json
import re
import shutil
import subprocess
from dataclasses import dataclass
from pathlib import Path

import psutil

from tests.deploy.files import DEPLOY, KEY, compose_services, instructions, kubernetes_objects, run
from tests.support.installation import UNPRIVILEGED
from tests.support.tools import from_conda_forge, with_sandbox
from tests.support.waiting import end_all_below


@dataclass
class Container:
    """What a file says of one."""

    command: list[str]
    environment: dict[str, str]
    mounts: dict[str, Path]
    probes: list[list[str]]
    before_stop: list[str] | None = None


@dataclass
class Cluster:
    api: Container
    worker: Container
    api_address: str  # as other containers reach it
    api_port: int  # inside its own container


def from_compose(folder):
    services = compose_services(folder)

    def container(name):
        service = services[name]
        # A bind's source is absolute, so it stays as it is.
        mounts = {volume["target"]: folder / volume["source"] for volume in service["volumes"]}
        command = service.get("command") or json.loads(*instructions("CMD"))
        return Container(
            command, service["environment"], mounts, [service["healthcheck"]["test"][1:]]
        )

    port = services["api"]["ports"][0]["target"]
    return Cluster(container("api"), container("worker-1"), f"api:{port}", port)


def from_kubernetes(folder):
    objects = kubernetes_objects()
    # The Secret and the ConfigMap that the manual has the operator make.
    sources = {"shiftboss": {"SHIFTBOSS_API_KEY": KEY, "STORE_URL": ""}}
    sources[objects["ConfigMap"]["metadata"]["name"]] = objects["ConfigMap"]["data"]
    (folder / "shiftboss-config").mkdir()
    shutil.copy(DEPLOY / "config.toml", folder / "shiftboss-config")

    def container(owner):
        pod = owner["spec"]["template"]["spec"]
        (spec,) = pod["containers"]
        environment, fields = {}, {"metadata.name": f"{owner['metadata']['name']}-0"}
        for source in spec["envFrom"]:
            environment |= sources[(source.get("configMapRef") or source["secretRef"])["name"]]
        for one in spec.get("env", []):
            environment[one["name"]] = (
                one.get("value") or fields[one["valueFrom"]["fieldRef"]["fieldPath"]]
            )
        own = owner["spec"].get("volumeClaimTemplates", [])
        volumes = {one["metadata"]["name"]: fields["metadata.name"] for one in own}
        for one in pod["volumes"]:
            volumes[one["name"]] = (
                one.get("configMap", {}).get("name") or one["persistentVolumeClaim"]["claimName"]
            )
        mounts = {one["mountPath"]: folder / volumes[one["name"]] for one in spec["volumeMounts"]}
        probes = [_as_command(spec[key], spec) for key in spec if key.endswith("Probe")]
        return Container(
            spec["args"],
            environment,
            mounts,
            probes,
            _as_command(spec["lifecycle"]["preStop"], spec),
        )

    service, api = objects["Service"], objects["Deployment"]["spec"]["template"]
    assert service["spec"]["selector"].items() <= api["metadata"]["labels"].items()
    (port,) = service["spec"]["ports"]
    address = f"{service['metadata']['name']}:{port['port']}"
    target = _port(port["targetPort"], *api["spec"]["containers"])
    return Cluster(
        container(objects["Deployment"]), container(objects["StatefulSet"]), address, target
    )


def _port(name, container):
    return {port["name"]: port["containerPort"] for port in container["ports"]}[name]


def _as_command(action, container):
    if get := action.get("httpGet"):
        return [
            "curl",
            "--fail",
            "--silent",
            f"http://127.0.0.1:{_port(get['port'], container)}{get['path']}",
        ]
    return action["exec"]["command"]


class Process:
    """A container on this machine.

    `places` replaces text, and `services` the variables that name another server.
    """

    def __init__(self, container, stack, places, services):
        self._container, self._stack = container, stack
        self._places = places | {target: str(source) for target, source in container.mounts.items()}
        for source in container.mounts.values():
            if not source.exists():
                source.mkdir()
        image = dict(line.split("=") for line in instructions("ENV"))
        given = {
            name: services.get(name) or self._here(text)
            for name, text in (image | container.environment).items()
        }
        for name, text in given.items():
            assert not text.startswith("/") or Path(text).is_relative_to(stack.folder), (
                f"{name} is on no volume"
            )
            assert "://" not in text or re.search(r"[/@]127\.0\.0\.1:", text), (
                f"{name} names no known service"
            )
        path = with_sandbox(from_conda_forge("tini", "0.19"))["PATH"]
        self.environment = {"PATH": path, "HOME": str(stack.home), "TINI_VERBOSITY": "0"} | given

    @contextlib.contextmanager
    def running(self):
        self.process = self._spawn(
            json.loads(*instructions("ENTRYPOINT")) + self._container.command
        )
        init = psutil.Process(self.process.pid)
        try:
            yield
        finally:  # a container takes all of its processes with it
            for process in init.children(recursive=True) if init.is_running() else []:
                with contextlib.suppress(psutil.Error):
                    process.kill()
            end_all_below(self._stack.folder)

    def probe(self):
        """Every answer that its probes give."""
        commands = ([*map(self._here, probe)] for probe in self._container.probes)
        return {run(*argv, **self.environment).returncode == 0 for argv in commands}

    def begin_to_stop(self):
        """Gives the process whose end lets the container go."""
        if self._container.before_stop:
            return self._spawn(self._container.before_stop)
        self.process.terminate()
        return self.process

    def _here(self, text):
        return re.sub(
            "|".join(map(re.escape, self._places)), lambda found: self._places[found[0]], text
        )

    def _spawn(self, argv):
        with (self._stack.folder / "output.log").open("ab") as log:
            options = {
                "stdin": subprocess.DEVNULL,
                "stdout": log,
                "stderr": log,
                "cwd": self._stack.home,
            }
            process = subprocess.Popen(
                [*UNPRIVILEGED, *map(self._here, argv)], env=self.environment, **options
            )
        self._stack.processes.append(process)
        return process
