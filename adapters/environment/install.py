"""Runs a repo's `install` in a workspace, or gives the workspace a snapshot of an earlier one."""

import hashlib
import json
import os
import platform
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from adapters import logs
from adapters.concurrency import in_thread
from adapters.environment import installed_files, layout
from adapters.environment.installed_files import FILES, LAYER, Additions
from adapters.environment.snapshot_store import Snapshot, SnapshotLimits
from adapters.files import clear_path, unlock_tree
from adapters.process_launcher import ProcessLauncher
from adapters.process_spec import ProcessSpec
from adapters.supervisor.job import Exit
from adapters.supervisor.usage import disk_bytes
from domain.generated_files import as_pattern


@dataclass(frozen=True)
class InstallPlan:
    """The details of an install's process spec. The field names are fixed, as JSON keys."""

    text: str  # the command
    key: str  # a digest of the command, its variables and its input files
    owner: str | None  # the only task that may use a new snapshot; None if all may
    may_overlay: bool
    limits: SnapshotLimits

    @classmethod
    def read(cls, details: Mapping[str, Any]) -> "InstallPlan":
        return cls(**{**details, "limits": SnapshotLimits(**details["limits"])})


def snapshot_name(launcher: ProcessLauncher, key: str, owner: str | None = None) -> str:
    """Returns the name of a snapshot, which also depends on what this machine runs installs in."""
    image = layout.image_of(launcher.site)
    tools = image.folder.name if image else launcher.search_path or os.environ.get("PATH")
    parts = [key, owner, tools, platform.machine(), bool(launcher.sandbox.program)]
    return f"install-{hashlib.sha256(json.dumps(parts).encode()).hexdigest()[:24]}"


async def install(launcher: ProcessLauncher, name: str, spec: ProcessSpec, log: Path) -> Exit:
    """Brings the workspace to the state that the install leaves. This is safe to repeat."""
    installation = _Installation(launcher, name, spec, InstallPlan.read(spec.details), log)
    return await installation.run()


@dataclass(frozen=True)
class _Installation:
    launcher: ProcessLauncher
    job_name: str
    spec: ProcessSpec
    plan: InstallPlan
    log: Path

    @property
    def _root(self) -> Path:
        return self.launcher.workspace.folder

    def _note(self, name: str) -> str:
        return f"{self._root.name}-{name}"

    async def run(self) -> Exit:
        site = self.launcher.site
        start = logs.size(self.log)
        end = None
        if site.recall(self._note("install-done")) is None:
            end = await self._install_or_restore()
            await in_thread(self._link_caches)
            if not (end and end.code):
                site.remember(self._note("install-done"))
            await self.launcher.snapshots.prune(self.plan.limits)
        return end or Exit(0, False, False, time.time(), 0, start, logs.size(self.log))

    async def _install_or_restore(self) -> Exit | None:
        """Returns the command's exit, or None if a snapshot was used in its place."""
        store = self.launcher.snapshots
        shared = snapshot_name(self.launcher, self.plan.key)
        own = snapshot_name(self.launcher, self.plan.key, self.plan.owner)
        snapshot = await store.use(shared, self._root) or await store.use(own, self._root)
        if not snapshot:
            async with store.making(own):
                snapshot = await store.use(own, self._root)
                if not snapshot:
                    return await self._install_and_save(own)
        if self.launcher.site.job(self.job_name).begun:  # another task's install ended sooner
            return await self._run_command()
        if reason := snapshot.manifest["unusable"]:
            logs.note(self.log, f"install: running in this clone too, because {reason}")
            return await self._run_command()
        await in_thread(self._restore, snapshot)
        logs.note(self.log, f"install: used the snapshot {snapshot.folder.name}")
        return None

    async def _run_command(self) -> Exit:
        """Runs the command with no cache, since an agent could have written to that."""
        if not self.launcher.site.job(self.job_name).begun:
            await in_thread(self._unlink_caches)
            layout.move_to_fixed_path(self.launcher.site, self.launcher.workspace)
        return await self.launcher.run(self.job_name, replace(self.spec, cache=()), self.log)

    async def _install_and_save(self, name: str) -> Exit:
        site = self.launcher.site
        store = self.launcher.snapshots
        listing_note = self._note("before-install")
        if not site.job(self.job_name).begun:
            await in_thread(self._unlink_caches)
            listing = await in_thread(installed_files.list_workspace, self._root)
            site.remember(listing_note, json.dumps(listing))
        end = await self._run_command()
        before = site.recall(listing_note)
        if end.code or end.signalled or before is None:
            return end

        draft = await store.new_draft(name)
        manifest = await in_thread(self._save, json.loads(before), draft)
        await store.publish(name, draft, manifest)
        await store.use(name, self._root)
        if reason := manifest["unusable"]:
            logs.note(self.log, f"install: kept no snapshot, because {reason}")
        else:
            logs.note(self.log, f"install: saved as the snapshot {name}")
        return end

    def _save(self, before: installed_files.Listing, draft: Path) -> dict[str, Any]:
        """Fills the draft, and returns its manifest.

        If the files cannot be used again, only the reason is kept. Other tasks then know not to
        wait for each other's installs.
        """
        unlock_tree(self._root)
        additions = installed_files.find_additions(self._root, before)
        if reason := self._why_unusable(additions):
            return {"unusable": reason}
        installed_files.save(self._root, additions, draft)
        return {
            "unusable": None,
            "made_at": time.time(),
            "layered": additions.large_folders,
            "replaced": additions.replaced,
        }

    def _why_unusable(self, additions: Additions) -> str | None:
        paths = [self._root / path for path in additions.paths]
        size = sum(path.lstat().st_size for path in paths)
        size += disk_bytes(str(path) for path in paths if not path.is_symlink())
        if size > self.plan.limits.total_bytes:
            return "what it leaves is larger than `limits.snapshot_bytes`"
        is_at_own_path = not self.launcher.sandbox.program
        if is_at_own_path and installed_files.mentions(
            self._root, additions.paths, str(self._root)
        ):
            return "its files name their own clone, and only a sandbox could move them"
        return None

    def _restore(self, snapshot: Snapshot) -> None:
        launcher = self.launcher
        site = launcher.site
        manifest = snapshot.manifest
        self._unlink_caches()
        # A build that goes by file times must find each source newer than what the install built.
        if (launcher.workspace.clone / ".git" / "HEAD").stat().st_mtime < manifest["made_at"]:
            installed_files.touch_all(self._root)

        layer = snapshot.folder / LAYER
        scratch = site.folder / "restoring"
        installed_files.restore(snapshot.folder / FILES, self._root, manifest["replaced"], scratch)
        wants_overlay = manifest["layered"] and self.plan.may_overlay
        if wants_overlay and launcher.sandbox.can_overlay(layer, scratch):
            self._exclude(manifest["layered"])
            layout.move_to_fixed_path(site, launcher.workspace, layer)
        else:
            installed_files.restore(layer, self._root, {}, scratch)
            layout.move_to_fixed_path(site, launcher.workspace)

    def _exclude(self, folders: Sequence[str]) -> None:
        """Hides the layer's folders from `git add`. They cannot be seen from outside, later on."""
        in_clone = [path.removeprefix("repo/") for path in folders if path.startswith("repo/")]
        self.launcher.site.remember(self._note(layout.LAYERED_NOTE), json.dumps(in_clone))
        patterns = "".join(f"{as_pattern(path)}\n" for path in in_clone if "\n" not in path)
        with (self.launcher.workspace.clone / ".git" / "info" / "exclude").open("ab") as file:
            file.write(os.fsencode(patterns))

    def _unlink_caches(self) -> None:
        for path in map(self.launcher.workspace.relative, self.spec.cache):
            if (self._root / path).is_symlink():
                clear_path(self._root, path)

    def _link_caches(self) -> None:
        """Links the `cache` folders again, except those that the install has filled."""
        workspace = self.launcher.workspace
        layer = layout.layer_of(self.launcher.site, workspace)
        roots = [self._root, layer] if layer else [self._root]
        self.launcher.link_caches(
            [
                path
                for path in self.spec.cache
                if not any(os.path.lexists(root / workspace.relative(path)) for root in roots)
            ]
        )
