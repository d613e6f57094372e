"""The routes from which an outpost fetches its jobs, and to which it sends their output."""

import asyncio
import contextlib
import hashlib
import hmac
import json
import time
from typing import Annotated, Literal

from fastapi import APIRouter, Depends, Query, Request, Response
from fastapi.responses import FileResponse
from pydantic import Field

from adapters.outpost.spool import RemoteJob, Spool
from adapters.site import Site
from api.app_state import Service, TheService
from api.authentication import credential
from api.bodies import read_bytes, read_model
from api.errors import problem, route_class_rendering
from domain.errors import Gone, Refusal
from domain.sandbox.allow_list import HOST_NAME, MOST_BLOCKED_HOSTS
from domain.task import attempt_tokens
from domain.task.model import Task
from domain.text import plain, shorten, storable
from domain.values import Value

router = APIRouter(
    prefix="/outpost/{alias}", route_class=route_class_rendering(problem), include_in_schema=False
)

_POLL_SECONDS = 0.05
_LONGEST_WAIT_SECONDS = 10
_LONGEST_REASON = 2000

_HostName = Annotated[str, Field(max_length=253, pattern=f"^({HOST_NAME.pattern})$")]


class JobExit(Value):
    """How a job's process ended, as its outpost reports it."""

    code: int
    timed_out: bool
    signalled: bool
    seconds: Annotated[float, Field(ge=0, lt=1e9)]
    called_mirror: bool | None = None
    exceeded: Literal["memory_mb", "max_processes", "disk_mb"] | None = None
    peak_memory_mb: Annotated[int, Field(ge=0, lt=2**40)] | None = None
    blocked_hosts: Annotated[tuple[_HostName, ...], Field(max_length=MOST_BLOCKED_HOSTS)] = ()
    lost: str = ""
    refused: str = ""


async def _authenticate(alias: str, service: TheService, request: Request) -> Spool:
    """Checks the outpost's key, and returns its attempt's spool.

    A wrong key gets the same answer as the key of an attempt that is over.
    """
    task = await service.tasks.find(alias)
    if task and task.is_away and task.attempt.at_outpost:
        spool = Spool(service.data.work / task.alias)
        offered_hash = attempt_tokens.digest(credential(request))
        if hmac.compare_digest(_expected_key_hash(task, spool), offered_hash):
            spool.note_call()
            return spool
    raise Gone("This attempt is over, or the key is not its outpost's.")


def _expected_key_hash(task: Task, spool: Spool) -> str:
    """Returns the hash of a fleet member's token, or else of the key that an SSH host was given."""
    if task.attempt.claimant:
        return task.attempt.claimant.token_hash
    return attempt_tokens.digest(spool.key) if spool.key else ""


TheSpool = Annotated[Spool, Depends(_authenticate)]


async def _find_job(name: str, spool: TheSpool) -> RemoteJob:
    for job in spool.open_jobs():
        if job.terms.get("id") == name:
            return job
    raise Refusal("That job is over.")


TheJob = Annotated[RemoteJob, Depends(_find_job)]


@router.get("/jobs")
async def open_jobs(
    alias: str, post: TheSpool, service: TheService, request: Request, after: str = ""
) -> object:
    """Lists the open jobs, after waiting a while for them to differ from the version `after`."""
    heartbeat_timeout = service.config.orchestrator.heartbeat_timeout_seconds
    deadline = time.monotonic() + min(_LONGEST_WAIT_SECONDS, heartbeat_timeout / 4)
    task = await service.tasks.get(alias)
    with service.store.feed.watch(task.id) as changed:
        changed.set()
        while True:
            if changed.is_set():
                changed.clear()
                # The change may have ended the attempt.
                await _authenticate(alias, service, request)
            jobs = [job.summary for job in post.open_jobs()]
            version = hashlib.sha256(json.dumps(jobs).encode()).hexdigest()[:12]
            if version != after or time.monotonic() > deadline or service.closing.is_set():
                return {"version": version, "jobs": jobs, "patience": heartbeat_timeout}
            await asyncio.sleep(_POLL_SECONDS)


@router.get("/parcel")
async def get_archive(post: TheSpool) -> Response:
    """Sends the archive of the attempt's workspace."""
    if not post.parcel.exists():
        raise Refusal("There is no parcel.")
    return FileResponse(post.parcel)


@router.get("/jobs/{name}")
async def get_process_spec(job: TheJob) -> Response:
    """Sends the spec of the process that the job is to run."""
    return FileResponse(job.folder / "order")


@router.post("/jobs/{name}/exit")
async def end_job(job: TheJob, service: TheService, request: Request) -> None:
    """Records how the job's process ended."""
    ending = await read_model(request, service.config.limits, JobExit)
    reasons = {"lost": _clean_reason(ending.lost), "refused": _clean_reason(ending.refused)}
    secrets = await _secrets(service, job)
    # The attempt's folder may have just been removed.
    with contextlib.suppress(FileNotFoundError):
        job.end(dict(ending) | reasons, secrets)


@router.post("/jobs/{name}/{stream}")
async def take_output(
    job: TheJob,
    stream: Literal["log", "journal", "parcel"],
    offset: Annotated[int, Query(ge=0)],
    service: TheService,
    request: Request,
) -> int:
    """Stores a piece of the job's output, and returns the offset from which to go on."""
    limits = service.config.limits
    data = await read_bytes(request, limits, "json_body_bytes")
    secrets = await _secrets(service, job)
    try:
        # This is not run in a thread: a retried request must not come between reading the file's
        # size and writing to the file.
        return job.receive(stream, offset, data, limits.push_bytes, secrets)
    except FileNotFoundError:
        raise Refusal("That job is over.") from None


async def _secrets(service: Service, job: RemoteJob) -> list[str]:
    """Returns what is to be masked in a job's output."""
    site = Site(job.folder.parents[1], log_limit=0)
    task = await service.tasks.get(site.folder.name)
    return site.secrets(service.config.secrets_of(task.spec)) if job.is_masked else []


def _clean_reason(text: str) -> str:
    """Makes text from an untrusted host fit to be stored and shown."""
    return shorten(plain(storable(text)), _LONGEST_REASON)
