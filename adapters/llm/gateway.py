"""A model call for a task or an invocation: reserve, send, charge, and tell the task what stands in its way."""

import contextlib
import json
from collections.abc import AsyncGenerator, Callable, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import TYPE_CHECKING, NamedTuple

from adapters.llm import prices, refusals, upstream
from adapters.llm.exchange import BYTES_PER_TOKEN, Exchange
from adapters.llm.formats.format import Json, Piece, as_message, count
from adapters.llm.formats.table import FORMATS
from adapters.llm.refusals import ModelError
from adapters.llm.upstream import Upstream
from adapters.store.store import Store
from adapters.store.usage import Payer, Reservation
from adapters.waiting import finish
from domain.budget import LEAST_OUTPUT, Ask
from domain.commands import Obstructed
from domain.config import Agent, Config
from domain.dialogue import Api, Message, Request, Stop, Words
from domain.errors import Refusal
from domain.task import Failure, Hold, Obstacle, Task
from domain.text import plain, shorten
from domain.usage import Tokens

if TYPE_CHECKING:
    from aiohttp import ClientResponse

_WORTH_PARKING_SECONDS = 60  # an agent may sit out a shorter rate limit by itself
_MOST_WAITS = 30  # in a row, with no call served
_UNKNOWN_CONTEXT, _MOST_CONTEXT = 32_768, 200_000  # more would mostly add cost
_FINAL = {"x-should-retry": "false"}


class Answer(NamedTuple):
    message: Message
    stop: Stop
    tokens: Tokens


@dataclass
class Call:
    """Answered as far as its headers. `close` must follow, and charges it."""

    gateway: "Gateway"
    exchange: Exchange
    reservation: Reservation
    response: "ClientResponse"
    charged: bool = False

    @property
    def is_stream(self) -> bool:
        return self.exchange.streamed and "event-stream" in self.response.headers.get("content-type", "")

    def stream(self) -> AsyncGenerator[bytes]:
        return self.exchange.stream(self.response, ended=self.charge)

    @contextlib.asynccontextmanager
    async def content(self) -> AsyncGenerator[bytes]:
        try:
            yield await upstream.read_whole(self.response)
        finally:
            await self.close()

    def charge(self) -> None:
        if not self.charged:
            self.charged = True
            self.gateway.charge(self.reservation, self.exchange)

    async def close(self) -> None:
        self.charge()
        self.response.release()
        task, reader, cut_short = self.reservation.payer, self.exchange.reader, self.reservation.grant.if_cut_short
        if not isinstance(task, Task):
            return
        if reader.rate_limited:
            await self.gateway.tell(task, _rate_limit(task, self.exchange, reader.error or "", None))
        elif reader.stop == "length" and cut_short:
            await self.gateway.tell(task, Obstacle(failure=cut_short, decisive=True))
        elif reader.stop and not reader.error and (task.attempt.obstacle or task.times_held):
            await self.gateway.tell(task, None)


def _rate_limit(task: Task, exchange: Exchange, message: str, stated: float | None) -> Obstacle:
    backoff = min(2 ** min(task.times_held, 12) * (30 if stated is None else 1), 3600)
    reason = f"The provider `{exchange.model.provider}` said: {shorten(plain(exchange.discreet(message)), 500)}"
    until = datetime.now(UTC) + timedelta(seconds=max(stated or 0, backoff))
    hold = Hold(waiting_for="a rate limit", until=until, reason=reason) if task.times_held < _MOST_WAITS else None
    return Obstacle(failure=Failure(reason=reason, hold=hold), decisive=(stated or 0) > _WORTH_PARKING_SECONDS)


class Gateway:
    def __init__(self, config: Config, store: Store) -> None:
        self.config, self.store, self.upstream = config, store, Upstream()

    def exchange(self, task: Task, api: Api, asked: Json) -> Exchange:
        model = self.config.model(asked.get("model"), self.config.agent_of(task))
        return Exchange(api, asked, model, self.config.providers[model.provider])

    def room(self, agent: Agent) -> int:
        """For its messages, in bytes. A third of the context is left for the tools' descriptions and the answer."""
        model = self.config.model(None, agent)
        url = self.config.providers[model.provider].base_url
        known = None if model.context_tokens else prices.look_up(model.name, url)
        tokens = model.context_tokens or min((known and known.context_tokens) or _UNKNOWN_CONTEXT, _MOST_CONTEXT)
        return tokens * BYTES_PER_TOKEN * 2 // 3

    async def ask(self, payer: Payer, request: Request, on_text: Callable[[str], None] | None = None) -> Answer:
        """For Shiftboss's own agents. With `on_text`, the answer is streamed."""
        agent = self.config.agent_of(payer) if isinstance(payer, Task) else self.config.agent(payer.agent)
        model = self.config.model(None, agent)
        provider = self.config.providers[model.provider]
        asked = FORMATS[provider.api].write_request(request) | ({"stream": True} if on_text else {})
        call = await self.call(payer, exchange := Exchange(provider.api, asked, model, provider), {})
        pieces: list[Piece] = []
        try:
            async for piece in exchange.pieces(call.response, call.is_stream):
                pieces.append(piece)
                if on_text and isinstance(piece, Words) and piece.text:
                    on_text(piece.text)
        finally:
            await finish(call.close())
        message, reader = as_message(pieces), exchange.reader
        return Answer(message.but(parts=(*reader.thoughts, *message.parts)), reader.stop or "end", exchange.tokens)

    async def call(self, payer: Payer, exchange: Exchange, headers: Mapping[str, str]) -> Call:
        reservation = await self._reserve(payer, exchange)
        payer = reservation.payer
        try:
            forwarded = headers if exchange.alike else {}
            response = await self.upstream.send(exchange.provider, exchange.theirs.path, exchange.encoded, forwarded)
            if response.status >= 300:
                raise await self._refused(payer, exchange, response)
        except BaseException as error:  # unless it refused or never heard, the provider may be at work on it
            if isinstance(error, ModelError) and not error.maybe_served:
                self.store.ledger.release(reservation)
            else:
                self.charge(reservation, exchange)
            raise
        return Call(self, exchange, reservation, response)

    def charge(self, reservation: Reservation, exchange: Exchange) -> None:
        """An answer that broke off is charged. An error, or a proxy's page, in the place of one is not."""
        tokens, reader = exchange.tokens, exchange.reader
        if reader.error and not (reader.tokens or reader.written):
            return self.store.ledger.release(reservation)
        cost = prices.cost(exchange.model, exchange.provider.base_url, tokens, exchange.answered_by)
        self.store.ledger.settle(reservation, exchange.answered_by, tokens, cost, tokens is not reader.tokens)

    async def count_tokens(self, exchange: Exchange, headers: Mapping[str, str]) -> int:
        """Only Anthropic's API can count. For the others this is the estimate that reservations use."""
        if exchange.alike:
            body = json.dumps(exchange.asked | {"model": exchange.model.name}).encode()
            response = await self.upstream.send(exchange.provider, "/messages/count_tokens", body, headers)
            content = await upstream.read_whole(response)
            if not response.ok and response.status not in (404, 405, 501):
                raise refusals.refusal(response, content, exchange.provider)
            return count(refusals.as_object(content), "input_tokens") or exchange.input_estimate
        return exchange.input_estimate

    async def _reserve(self, payer: Payer, exchange: Exchange) -> Reservation:
        model, url = exchange.model, exchange.provider.base_url
        caps = self.config.caps(payer.spec) if isinstance(payer, Task) else self.config.budget.caps
        sent, most = exchange.input_estimate, exchange.max_output or model.default_output
        least_usd, most_usd = (prices.cost(model, url, Tokens(input=sent, output=output)) for output in (0, most))
        ask = Ask(
            input_tokens=sent,
            max_output=most,
            least_output=max(LEAST_OUTPUT, count(exchange.body, "thinking", "budget_tokens") + 1),
            answers=count(exchange.body, "n") or 1,
            input_usd=least_usd or 0,
            usd_per_output_token=((most_usd or 0) - (least_usd or 0)) / most,
        )
        if least_usd is None and any(cap.unit == "usd" for cap in caps):
            reason = (
                f"The model `{model.name}` has no known price, so a budget in dollars cannot hold. Give it "
                "`input_usd_per_mtok` and `output_usd_per_mtok` in the config, or use a budget in tokens."
            )
            await self.tell(payer, Obstacle(failure=Failure(reason=reason), decisive=True))
            raise ModelError(400, reason, "model_not_priced", _FINAL)
        result = await self.store.ledger.reserve(payer, model.name, ask, least_usd is not None, caps)
        if isinstance(result, Failure):
            await self.tell(payer, Obstacle(failure=result, decisive=True))
            raise ModelError(429 if result.hold else 402, result.reason, "budget_exceeded", _FINAL)
        if caps:
            exchange.limit_output(result.grant.output)
        return result

    async def _refused(self, payer: Payer, exchange: Exchange, response: "ClientResponse") -> ModelError:
        error = refusals.refusal(response, await upstream.read_whole(response), exchange.provider)
        if error.code == "rate_limit_exceeded":
            error.retry_after = refusals.seconds_to_reset(response.headers, error.body)
            if isinstance(payer, Task):
                await self.tell(payer, obstacle := _rate_limit(payer, exchange, str(error), error.retry_after))
                error.headers |= _FINAL if obstacle.decisive else {}
        if not exchange.alike:
            error.body = None
        return error

    async def tell(self, payer: Payer, obstacle: Obstacle | None) -> None:
        if isinstance(payer, Task):
            with contextlib.suppress(Refusal):
                await self.store.tasks.command(payer.id, Obstructed(attempt=payer.attempt_number, obstacle=obstacle))
