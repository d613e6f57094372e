"""A model call on a task's behalf: reserve, send, charge, and tell the task what stands in its way."""

import contextlib
import json
from collections.abc import AsyncGenerator, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

import httpx

from adapters.llm import prices, upstream
from adapters.llm.exchange import Exchange
from adapters.llm.formats.format import Json, as_message, count
from adapters.llm.formats.table import FORMATS
from adapters.llm.upstream import ModelError, Upstream
from adapters.store.store import Store
from adapters.store.usage import Reservation
from domain.budget import LEAST_OUTPUT, Ask
from domain.commands import Obstructed
from domain.config import Config
from domain.dialogue import Api, Message, Request, Stop
from domain.errors import Refusal
from domain.task import Failure, Hold, Obstacle, Task
from domain.text import plain, shorten
from domain.usage import Tokens

_WORTH_PARKING_SECONDS = 60  # an agent may sit out a shorter rate limit by itself
_MOST_WAITS = 30  # in a row, with no call served
_FINAL = {"x-should-retry": "false"}


@dataclass
class Call:
    """Answered as far as its headers. `close` must follow, and charges it."""

    gateway: "Gateway"
    exchange: Exchange
    reservation: Reservation
    response: httpx.Response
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
        """An answer that broke off is charged. An error, or a proxy's page, in the place of one is not."""
        exchange, tokens, ledger = self.exchange, self.exchange.tokens, self.gateway.store.ledger
        if self.charged:
            return
        self.charged = True
        if exchange.reader.error and not (exchange.reader.tokens or exchange.reader.written):
            return ledger.release(self.reservation)
        cost = prices.cost(exchange.model, exchange.provider.base_url, tokens, exchange.answered_by)
        ledger.settle(self.reservation, exchange.answered_by, tokens, cost, tokens is not exchange.reader.tokens)

    async def close(self) -> None:
        self.charge()
        await self.response.aclose()
        task, reader, cut_short = self.reservation.task, self.exchange.reader, self.reservation.grant.if_cut_short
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

    async def ask(self, task: Task, request: Request) -> tuple[Message, Stop]:
        """For Shiftboss's own agents."""
        api = self.config.providers[self.config.model(None, self.config.agent_of(task)).provider].api
        call = await self.call(task, self.exchange(task, api, FORMATS[api].write_request(request)), {})
        async with call.content() as content:
            answer, reader = as_message(call.exchange.read_whole(content)), call.exchange.reader
            return answer.but(parts=(*reader.thoughts, *answer.parts)), reader.stop or "end"

    async def call(self, task: Task, exchange: Exchange, headers: Mapping[str, str]) -> Call:
        reservation = await self._reserve(task, exchange)
        task = reservation.task
        try:
            forwarded = headers if exchange.alike else {}
            response = await self.upstream.send(exchange.provider, exchange.theirs.path, exchange.encoded, forwarded)
            if not response.is_success:
                raise await self._refused(task, exchange, response)
        except BaseException as error:  # unless it refused or never heard, the provider may be at work on it
            if isinstance(error, ModelError) and not error.maybe_served:
                self.store.ledger.release(reservation)
            else:
                Call(self, exchange, reservation, httpx.Response(499)).charge()
            raise
        return Call(self, exchange, reservation, response)

    async def count_tokens(self, exchange: Exchange, headers: Mapping[str, str]) -> int:
        """Only Anthropic's API can count. For the others this is the estimate that reservations use."""
        if exchange.alike:
            body = json.dumps(exchange.asked | {"model": exchange.model.name}).encode()
            response = await self.upstream.send(exchange.provider, "/messages/count_tokens", body, headers)
            content = await upstream.read_whole(response)
            if response.is_error and response.status_code not in (404, 405, 501):
                raise upstream.refusal(response, content, exchange.provider)
            return count(upstream.as_object(content), "input_tokens") or exchange.input_estimate
        return exchange.input_estimate

    async def _reserve(self, task: Task, exchange: Exchange) -> Reservation:
        model, url, caps = exchange.model, exchange.provider.base_url, self.config.caps(task.spec)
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
            await self.tell(task, Obstacle(failure=Failure(reason=reason), decisive=True))
            raise ModelError(400, reason, "model_not_priced", _FINAL)
        result = await self.store.ledger.reserve(task, model.name, ask, least_usd is not None, caps)
        if isinstance(result, Failure):
            await self.tell(task, Obstacle(failure=result, decisive=True))
            raise ModelError(429 if result.hold else 402, result.reason, "budget_exceeded", _FINAL)
        if caps:
            exchange.limit_output(result.grant.output)
        return result

    async def _refused(self, task: Task, exchange: Exchange, response: httpx.Response) -> ModelError:
        error = upstream.refusal(response, await upstream.read_whole(response), exchange.provider)
        if error.code == "rate_limit_exceeded":
            error.retry_after = upstream.seconds_to_reset(response.headers, error.body)
            await self.tell(task, obstacle := _rate_limit(task, exchange, str(error), error.retry_after))
            error.headers |= _FINAL if obstacle.decisive else {}
        if not exchange.alike:
            error.body = None
        return error

    async def tell(self, task: Task, obstacle: Obstacle | None) -> None:
        with contextlib.suppress(Refusal):
            await self.store.tasks.command(task.id, Obstructed(attempt=task.attempt_number, obstacle=obstacle))
