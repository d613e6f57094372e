"""Where everything lives in the data folder."""

import glob
import hashlib
import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import platformdirs

from adapters.files import read_record
from adapters.locks import is_held
from domain.errors import BadInput


@dataclass(frozen=True)
class DataFolder:
    root: Path

    @classmethod
    def at(cls, given: Path | None) -> "DataFolder":
        return cls((given or platformdirs.user_data_path("shiftboss")).expanduser().resolve())

    def create(self) -> None:
        try:
            self.root.mkdir(mode=0o700, parents=True, exist_ok=True)
        except OSError as error:
            raise BadInput(
                f"Cannot use {self.root} as the data folder: {error.strerror}. Choose another with --data."
            ) from None
        if not os.access(self.root, os.W_OK):
            raise BadInput(
                f"The data folder {self.root} is not writable. Choose another with --data."
            )

    @property
    def database(self) -> Path:
        return self.root / "shiftboss.db"

    @property
    def engine(self) -> Path:
        return self.root / "engine"

    @property
    def server_file(self) -> Path:
        return self.root / "server.json"

    @property
    def last_start_file(self) -> Path:
        """Outlives the server, so that the next one comes back where running agents expect it."""
        return self.root / "last-start.json"

    @property
    def server_lock(self) -> Path:
        return self.root / "server.lock"

    @property
    def server_log(self) -> Path:
        return self.root / "server.log"

    @property
    def work(self) -> Path:
        return self.root / "work"

    @property
    def workers(self) -> Path:
        return self.root / "workers"

    @property
    def leader_lock(self) -> Path:
        """Whichever worker holds it does what only one should."""
        return self.root / "locks" / "leader"

    @property
    def members(self) -> Path:
        """What `shiftboss join` keeps."""
        return self.root / "members"

    def worker_lock(self, name: str) -> Path:
        return self.root / "locks" / f"worker-{name}.lock"

    def forge_lock(self, alias: str) -> Path:
        return self.root / "locks" / f"forge-{alias[:2]}"

    def rescued(self, alias: str, attempt: str | None) -> Path:
        return self.root / "rescued" / f"{alias}-{attempt}"

    def mirror(self, url: str) -> Path:
        return self.root / "mirrors" / f"{_folder_name(url)}.git"

    def caches(self, url: str) -> Path:
        return self.root / "caches" / _folder_name(url)

    def conversation(self, alias: str) -> Path:
        return self.root / "conversations" / alias

    def new_repo(self, alias: str) -> Path:
        return self.root / "repos" / f"{alias}.git"

    def log(self, alias: str) -> Path:
        return self.root / "logs" / f"{alias}.log"

    def transcript(self, invocation: str) -> Path:
        return self.root / "transcripts" / f"{invocation}.jsonl"

    def checks_log(self, alias: str) -> Path:
        return self.root / "logs" / f"{alias}.checks.log"

    def running_server(self) -> dict[str, Any]:
        """What `server.json` says, or nothing if the server that wrote it is gone."""
        return read_record(self.server_file) if is_held(self.server_lock) else {}


def live_jobs(work: Path) -> int:
    locks = glob.glob("*/jobs/*/lock", root_dir=work)  # Path.glob raises if a folder goes meanwhile
    return sum(is_held(work / lock) for lock in locks)


def _folder_name(url: str) -> str:
    name = re.split(r"[/:]", url.rstrip("/"))[-1].removesuffix(".git")
    return f"{re.sub(r'[^A-Za-z0-9_]+', '-', name)[:40]}-{hashlib.sha256(url.encode()).hexdigest()[:12]}"
