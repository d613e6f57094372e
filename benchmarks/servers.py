"""An instant model provider, and the barest gateway that records its calls: FastAPI, and one commit for each."""

import asyncio
import json
import sqlite3
import sys

import uvicorn
from aiohttp import web
from fastapi import FastAPI, Request, Response
from httpx_aiohttp import HttpxAiohttpClient

USAGE = {"prompt_tokens": 500, "completion_tokens": 5}
ANSWER = {"model": "m", "choices": [{"message": {"content": "Hello"}, "finish_reason": "stop"}], "usage": USAGE}
CHUNK = b"data: %s\n\n" % json.dumps({"choices": [{"delta": {"content": "word " * 200}}]}).encode()


async def complete(request):
    if not (await request.json()).get("stream"):
        return web.json_response(ANSWER)
    response = web.StreamResponse(headers={"Content-Type": "text/event-stream"})
    await response.prepare(request)
    for _ in range(1000):
        await response.write(CHUNK)
        await asyncio.sleep(0.1)
    return response


def provider(port):
    app = web.Application()
    app.router.add_post("/v1/chat/completions", complete)
    web.run_app(app, host="127.0.0.1", port=int(port), print=None, backlog=512, handler_cancellation=True)


def bare(port, upstream, database):
    app, client, store = FastAPI(), HttpxAiohttpClient(), sqlite3.connect(database)
    store.executescript("PRAGMA journal_mode=WAL; PRAGMA synchronous=FULL; CREATE TABLE calls (usage)")

    @app.post("/v1/chat/completions")
    async def pass_through(request: Request):
        answer = await client.post(f"{upstream}/chat/completions", json=await request.json())
        with store:
            store.execute("INSERT INTO calls VALUES (?)", [json.dumps(answer.json()["usage"])])
        return Response(answer.content, media_type="application/json")

    uvicorn.run(app, host="127.0.0.1", port=int(port), log_level="error")


if __name__ == "__main__":
    {"provider": provider, "bare": bare}[sys.argv[1]](*sys.argv[2:])
