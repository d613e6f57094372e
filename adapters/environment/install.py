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
from adapters.environment import install_sources, installed_files, layout
from adapters.environment.installed_files import FILES, LAYER, Additions
from adapters.environment.snapshot_store import Snapshot, SnapshotLimits
from adapters.files import clear_path, remove, unlock_tree
from adapters.process_launcher import ProcessLauncher
from adapters.process_spec import ProcessSpec
from adapters.supervisor.job import Exit
from adapters.supervisor.usage import disk_bytes
from domain.text import list_some

# Notes on a site, each after its workspace's name. They are fixed: a site outlives an upgrade.
_DONE_NOTE = "install-done"
_LISTING_NOTE = "before-install"
_MAKING_NOTE = "making-snapshot"
_RESTORING_NOTE = "restoring-snapshot"

_LIMIT = "limit_bytes"  # in the manifest of an unusable snapshot: the size limit at the time


@dataclass(frozen=True)
class InstallPlan:
    """The details of an install's process spec. The field names are fixed, as JSON keys."""

    text: str  # the command
    key: str  # a digest of the command, its variables and its input files
    owner: str | None  # the only task that may use a new snapshot; None if all may
    may_overlay: bool
    limits: SnapshotLimits
    inputs: Sequence[str] = ()  # the paths of the input files
    watches_sources: bool = True  # whether the files that the install reads count as inputs too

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
class _Found:
    """The outcome of a search for a snapshot."""

    name: str
    snapshot: Snapshot | None  # None if it has yet to be made
    changed: Sequence[str] = ()  # the sources that keep another snapshot from being used


@dataclass(frozen=True)
class _Installation:
    """One workspace's install. Notes on the site tell a retry how far it has got."""

    launcher: ProcessLauncher
    job_name: str
    spec: ProcessSpec
    plan: InstallPlan
    log: Path

    @property
    def _root(self) -> Path:
        return self.launcher.workspace.folder

    def _recall(self, note: str) -> str | None:
        return self.launcher.site.recall(f"{self._root.name}-{note}")

    def _remember(self, note: str, text: str = "") -> None:
        self.launcher.site.remember(f"{self._root.name}-{note}", text)

    async def run(self) -> Exit:
        start = logs.size(self.log)
        end = None
        if self._recall(_DONE_NOTE) is None:
            end = await self._install_or_restore()
            await in_thread(self._link_caches)
            if not (end and end.code):
                self._remember(_DONE_NOTE)
            await self.launcher.snapshots.prune(self.plan.limits)
        return end or Exit(
            code=0,
            timed_out=False,
            signalled=False,
            started_at=time.time(),
            seconds=0,
            log_start=start,
            log_end=logs.size(self.log),
        )

    async def _install_or_restore(self) -> Exit | None:
        """Returns the command's exit, or None if a snapshot was used in its place."""
        store = self.launcher.snapshots
        # An earlier try may have changed the workspace, so its choice stands.
        if self.launcher.site.job(self.job_name).begun:
            return await self._resume_command()
        restoring = self._recall(_RESTORING_NOTE)
        if restoring and (snapshot := await store.use(restoring, self._root)):
            return await self._use(snapshot)

        # The command runs with no cache, since an agent could have written to that.
        await in_thread(self._unlink_caches)
        while not (found := await self._search()).snapshot:
            async with store.making(found.name):
                if not store.has(found.name):
                    await self._begin_snapshot(found)
                    return await self._run_and_save(found.name)
        return await self._use(found.snapshot)

    async def _search(self) -> _Found:
        """Finds the snapshot that is right for this workspace, or else the name for a new one.

        If the key's snapshot was made from other sources, the differences extend the key.
        """
        store = self.launcher.snapshots
        key = self.plan.key
        changed: list[str] = []
        while True:
            own = snapshot_name(self.launcher, key, self.plan.owner)
            mismatches = []
            for name in dict.fromkeys([snapshot_name(self.launcher, key), own]):
                if snapshot := await store.use(name, self._root):
                    mismatch = await in_thread(self._mismatch, snapshot)
                    if not mismatch:
                        return _Found(name, snapshot)
                    mismatches.append(mismatch)
            if not mismatches:
                return _Found(own, None, changed)
            key = json.dumps([key, mismatches[0]], sort_keys=True)
            changed = [path for path in mismatches[0] if path != _LIMIT]

    def _mismatch(self, snapshot: Snapshot) -> dict[str, str]:
        """Returns whatever has changed that the snapshot depends on."""
        manifest = snapshot.manifest
        limit = self.plan.limits.total_bytes
        if manifest["unusable"]:
            return {} if manifest.get(_LIMIT) == limit else {_LIMIT: str(limit)}
        return install_sources.differences(self._root, manifest.get("assumes", {}))

    async def _use(self, snapshot: Snapshot) -> Exit | None:
        if reason := snapshot.manifest["unusable"]:
            logs.note(self.log, f"install: running in this clone too, because {reason}")
            return await self._run_command()
        self._remember(_RESTORING_NOTE, snapshot.folder.name)
        await in_thread(self._restore, snapshot)
        logs.note(self.log, f"install: used the snapshot {snapshot.folder.name}")
        return None

    async def _resume_command(self) -> Exit:
        """Waits for the command that an earlier try started, and saves what that try would have."""
        name = self._recall(_MAKING_NOTE)
        if not name:
            return await self._run_command()
        async with self.launcher.snapshots.making(name):
            return await self._run_and_save(name)

    async def _run_command(self) -> Exit:
        layout.move_to_fixed_path(self.launcher.site, self.launcher.workspace)
        return await self.launcher.run(self.job_name, replace(self.spec, cache=()), self.log)

    async def _begin_snapshot(self, found: _Found) -> None:
        """Notes the workspace as it is before the install."""
        if found.changed:
            names = list_some([install_sources.describe(key) for key in found.changed])
            logs.note(self.log, f"install: running again, because it uses what changed: {names}")
        listing = await in_thread(installed_files.list_workspace, self._root)
        if self.plan.watches_sources:
            await in_thread(install_sources.start_watching, self._root, listing)
        self._remember(_LISTING_NOTE, json.dumps(listing))
        self._remember(_MAKING_NOTE, found.name)

    async def _run_and_save(self, name: str) -> Exit:
        store = self.launcher.snapshots
        end = await self._run_command()
        if end.code or end.signalled or store.has(name):
            return end
        draft = await store.new_draft(name)
        try:
            manifest = await in_thread(self._save, draft)
            await store.publish(name, draft, manifest)
            reason = manifest["unusable"]
        except OSError as error:  # the install itself has worked, so the task can go on
            await in_thread(remove, draft)
            reason = f"its files could not be saved: {error}"
        await store.use(name, self._root)
        if reason:
            logs.note(self.log, f"install: kept no snapshot, because {reason}")
        else:
            logs.note(self.log, f"install: saved as the snapshot {name}")
        return end

    def _save(self, draft: Path) -> dict[str, Any]:
        """Fills the draft, and returns its manifest.

        If the files cannot be used again, only the reason is kept. Other tasks then know not to
        wait for each other's installs.
        """
        before = json.loads(self._recall(_LISTING_NOTE) or "")
        unlock_tree(self._root)
        read = install_sources.files_read(self._root, before)  # before anything else reads them
        additions = installed_files.find_additions(self._root, before)
        if reason := self._why_unusable(additions):
            return {"unusable": reason, _LIMIT: self.plan.limits.total_bytes}
        installed_files.save(self._root, additions, draft)
        manifest: dict[str, Any] = {
            "unusable": None,
            "made_at": time.time(),
            "layered": additions.large_folders,
            "replaced": additions.replaced,
        }
        if self.plan.watches_sources:
            manifest["assumes"] = install_sources.assumptions(
                self._root, before, additions, read, self.plan.inputs
            )
        return manifest

    def _why_unusable(self, additions: Additions) -> str | None:
        paths = [self._root / path for path in additions.paths]
        size = sum(path.lstat().st_size for path in paths)
        size += disk_bytes(str(path) for path in paths if not path.is_symlink())
        if size > self.plan.limits.total_bytes:
            return "what it leaves is larger than `limits.snapshot_bytes`"
        is_at_own_path = not self.launcher.sandbox.program
        own_path = str(self._root)
        if is_at_own_path and installed_files.mentions(self._root, additions.paths, own_path):
            return "its files name their own clone, and only a sandbox could move them"
        return None

    def _restore(self, snapshot: Snapshot) -> None:
        launcher = self.launcher
        site = launcher.site
        manifest = snapshot.manifest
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
        """Hides the layer's folders from `git add`, and notes them: only a sandbox shows them."""
        in_clone = [path.removeprefix("repo/") for path in folders if path.startswith("repo/")]
        self._remember(layout.LAYERED_NOTE, json.dumps(in_clone))
        self.launcher.workspace.hide_from_git(in_clone)

    def _unlink_caches(self) -> None:
        for path in map(self.launcher.workspace.relative, self.spec.cache):
            if (self._root / path).is_symlink():
                clear_path(self._root, path)

    def _link_caches(self) -> None:
        """Links the `cache` folders again, except those that the install has filled."""
        workspace = self.launcher.workspace
        layer = layout.layer_of(self.launcher.site, workspace)
        roots = [self._root, layer] if layer else [self._root]
        unfilled = [
            path
            for path in self.spec.cache
            if not any(os.path.lexists(root / workspace.relative(path)) for root in roots)
        ]
        self.launcher.link_caches(unfilled)
