"""Where outposts fetch their orders, and send what came of them."""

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
from api.authentication import credential
from api.bodies import read_model, stream_body
from api.errors import answering, problem
from api.service import TheService
from domain.errors import Gone, Refusal
from domain.task import attempt_tokens
from domain.text import plain, shorten, storable
from domain.values import Value

router = APIRouter(
    prefix="/outpost/{alias}", route_class=answering(problem), include_in_schema=False
)

_LOOK_SECONDS = 0.05
_LONGEST_WAIT_SECONDS = 10


class Ending(Value):
    code: int
    timed_out: bool
    signalled: bool
    seconds: Annotated[float, Field(ge=0, lt=1e9)]
    lost: str = ""
    refused: str = ""


async def _post(alias: str, service: TheService, request: Request) -> Spool:
    """A wrong key gets the same answer as an old one."""
    task = await service.tasks.find(alias)
    if task and task.is_away and task.attempt.at_outpost:
        post, claimant = Spool(service.resources.data.work / task.alias), task.attempt.claimant
        expected = claimant.token_hash if claimant else post.key and attempt_tokens.digest(post.key)
        if hmac.compare_digest(expected, attempt_tokens.digest(credential(request))):
            post.note_call()
            return post
    raise Gone("This attempt is over, or the key is not its outpost's.")


ThePost = Annotated[Spool, Depends(_post)]


async def _job(name: str, post: ThePost) -> RemoteJob:
    if job := next((job for job in post.open_jobs() if job.terms.get("id") == name), None):
        return job
    raise Refusal("That job is over.")


TheJob = Annotated[RemoteJob, Depends(_job)]


@router.get("/jobs")
async def open_jobs(
    alias: str, post: ThePost, service: TheService, request: Request, after: str = ""
) -> object:
    """Waits until they differ from the version `after`."""
    patience = service.config.orchestrator.heartbeat_timeout_seconds
    deadline = time.monotonic() + min(_LONGEST_WAIT_SECONDS, patience / 4)
    with service.resources.store.feed.watch((await service.tasks.get(alias)).id) as changed:
        changed.set()
        while True:
            if changed.is_set():
                changed.clear()
                await _post(alias, service, request)
            jobs = [job.summary for job in post.open_jobs()]
            version = hashlib.sha256(json.dumps(jobs).encode()).hexdigest()[:12]
            if version != after or time.monotonic() > deadline or service.closing.is_set():
                return {"version": version, "jobs": jobs, "patience": patience}
            await asyncio.sleep(_LOOK_SECONDS)


@router.get("/parcel")
async def get_parcel(post: ThePost) -> Response:
    if not post.parcel.exists():
        raise Refusal("There is no parcel.")
    return FileResponse(post.parcel)


@router.get("/jobs/{name}")
async def get_order(job: TheJob) -> Response:
    return FileResponse(job.folder / "order")


@router.post("/jobs/{name}/exit")
async def end_job(job: TheJob, service: TheService, request: Request) -> None:
    ending = await read_model(request, service.config.limits, Ending)
    words = {
        name: shorten(plain(storable(getattr(ending, name))), 2000) for name in ("lost", "refused")
    }
    with contextlib.suppress(FileNotFoundError):  # the site has just been cleared
        job.end(dict(ending) | words)


@router.post("/jobs/{name}/{stream}")
async def take_output(
    job: TheJob,
    stream: Literal["log", "journal", "parcel"],
    offset: Annotated[int, Query(ge=0)],
    service: TheService,
    request: Request,
) -> int:
    limits = service.config.limits
    data = b"".join([chunk async for chunk in stream_body(request, limits, "json_body_bytes")])
    try:  # not in a thread: a repeated call must not come between the look at the size and the write
        return job.receive(stream, offset, data, limits.push_bytes)
    except FileNotFoundError:
        raise Refusal("That job is over.") from None
