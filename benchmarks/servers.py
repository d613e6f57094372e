"""Servers that the benchmarks run against.

They are an instant model provider, the barest gateway that records its calls, and
`git http-backend` over HTTP.
"""

import asyncio
import json
import os
import sqlite3
import sys
import time

import uvicorn
from aiohttp import web
from fastapi import FastAPI, Request, Response
from httpx_aiohttp import HttpxAiohttpClient

CHUNKS = 200
# Each stream's chunks, words and seconds.
STREAMS = {"at-once": (CHUNKS, 1, 0), "paced": (CHUNKS, 1, 0.005), "long": (1000, 200, 0.1)}
USAGE = {"prompt_tokens": 500, "completion_tokens": 5, "total_tokens": 505}
HEAD = {"id": "chatcmpl-1", "created": 1, "model": "m"}
CHOICE = {"index": 0, "message": {"role": "assistant", "content": "Hello"}, "finish_reason": "stop"}
ANSWER = HEAD | {"object": "chat.completion", "choices": [CHOICE], "usage": USAGE}


def event(*choices, **more):
    return (
        b"data: %s\n\n"
        % json.dumps(HEAD | {"object": "chat.completion.chunk", "choices": choices} | more).encode()
    )


async def complete(request):
    """The first word of the prompt names the kind of stream."""
    if not (ask := await request.json()).get("stream"):
        return web.json_response(ANSWER)
    chunks, words, gap = STREAMS[ask["messages"][0]["content"].split()[0]]
    response = web.StreamResponse(headers={"Content-Type": "text/event-stream"})
    await response.prepare(request)
    began = time.monotonic()
    for number in range(chunks):
        if gap:  # by the clock, so that late wake-ups do not add up
            await asyncio.sleep(began + number * gap - time.monotonic())
        # Numbered, because LiteLLM takes a run of equal chunks for a model in a loop.
        await response.write(
            event({"index": 0, "delta": {"content": f"Hello{number} " + "word " * (words - 1)}})
        )
    ending = event({"index": 0, "delta": {}, "finish_reason": "stop"}) + event(usage=USAGE)
    await response.write_eof(ending + b"data: [DONE]\n\n")
    return response


async def health(_):
    return web.Response()


def serve(port, route):
    app = web.Application()
    app.add_routes([web.get("/health", health), route])
    web.run_app(
        app, host="127.0.0.1", port=int(port), print=None, backlog=512, handler_cancellation=True
    )


def provider(port):
    serve(port, web.post("/v1/chat/completions", complete))


def git(port, root):
    async def feed(request, stdin):
        async for chunk in request.content.iter_any():  # already unzipped
            stdin.write(chunk)
            await stdin.drain()
        stdin.close()

    async def backend(request):
        variables = {
            "PATH": os.environ["PATH"],
            "GIT_CONFIG_NOSYSTEM": "1",
            "GIT_PROJECT_ROOT": root,
            "GIT_HTTP_EXPORT_ALL": "1",
            "GIT_PROTOCOL": request.headers.get("Git-Protocol", ""),
            "REMOTE_USER": "agent",  # which allows a push
            "REQUEST_METHOD": request.method,
            "PATH_INFO": request.path,
            "QUERY_STRING": request.query_string,
            "CONTENT_TYPE": request.content_type,
        }
        pipes = {
            "stdin": asyncio.subprocess.PIPE,
            "stdout": asyncio.subprocess.PIPE,
            "limit": 1 << 20,
        }
        process = await asyncio.create_subprocess_exec(
            "git", "http-backend", env=variables, **pipes
        )
        feeding = asyncio.create_task(feed(request, process.stdin))
        head = (await process.stdout.readuntil(b"\r\n\r\n")).decode().strip()
        headers = dict(line.split(": ", 1) for line in head.splitlines())
        response = web.StreamResponse(status=int(headers.pop("Status", "200")[:3]), headers=headers)
        await response.prepare(request)
        while chunk := await process.stdout.read(1 << 18):
            await response.write(chunk)
        await asyncio.gather(feeding, process.wait())
        return response

    serve(port, web.route("*", "/{path:.+}", backend))


def bare(port, upstream, database):
    app, client, store = FastAPI(), HttpxAiohttpClient(), sqlite3.connect(database)
    store.executescript(
        "PRAGMA journal_mode=WAL; PRAGMA synchronous=FULL; CREATE TABLE calls (usage)"
    )
    app.get("/health")(lambda: None)

    @app.post("/v1/chat/completions")
    async def pass_through(request: Request):
        answer = await client.post(f"{upstream}/chat/completions", json=await request.json())
        with store:
            store.execute("INSERT INTO calls VALUES (?)", [json.dumps(answer.json()["usage"])])
        return Response(answer.content, media_type="application/json")

    uvicorn.run(app, host="127.0.0.1", port=int(port), log_level="error")


if __name__ == "__main__":
    {"provider": provider, "bare": bare, "git": git}[sys.argv[1]](*sys.argv[2:])
