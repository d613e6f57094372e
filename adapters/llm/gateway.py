"""A model call for a task or an invocation: reserve, send, charge, and tell the task what stands in its way."""

import contextlib
import json
import logging
import math
from collections import defaultdict
from collections.abc import AsyncGenerator, Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, NoReturn

from adapters.concurrency import finish
from adapters.llm import prices, provider_errors, quirks, upstream
from adapters.llm.context_sizes import ContextSizes
from adapters.llm.exchange import BYTES_PER_TOKEN, Exchange
from adapters.llm.formats.format import Json, count
from adapters.llm.obstacles import obstacle_from
from adapters.llm.provider_errors import ModelError
from adapters.llm.quirks import Quirk
from adapters.llm.upstream import Upstream
from adapters.store.ledger import Payer, Reservation
from adapters.store.store import Store
from domain.config import Agent, Config
from domain.errors import BadInput, Refusal, Unavailable
from domain.llm import reasoning
from domain.llm.budget import CallEstimate
from domain.llm.messages import Api, Message, Request, Stop, TextPart
from domain.llm.saved_answers import SavedAnswer
from domain.llm.usage import Tokens
from domain.task.commands import Command, FellBack, ModelCallRefused
from domain.task.model import Failure, Obstacle, Task

if TYPE_CHECKING:
    from aiohttp import ClientResponse

log = logging.getLogger("shiftboss")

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
        return _is_stream(self.exchange, self.response)

    def stream(self) -> AsyncGenerator[bytes]:
        return self.exchange.stream(self.response, ended=self.charge, succeeded=self._save_answer)

    async def whole(self) -> bytes:
        """Return the answer in the agent's format, and close the call."""
        async with self.content() as content:
            written = self.exchange.whole(content)
            await self._save_answer()
            return written

    @contextlib.asynccontextmanager
    async def content(self) -> AsyncGenerator[bytes]:
        try:
            yield await self.exchange.content(self.response)
        finally:
            await self.close()

    def charge(self) -> None:
        if not self.charged:
            self.charged = True
            self.gateway.charge(self.reservation, self.exchange)

    async def close(self) -> None:
        self.charge()
        self.response.release()
        task, reader, cut_short = (
            self.reservation.payer,
            self.exchange.reader,
            self.reservation.grant.if_cut_short,
        )
        if not isinstance(task, Task):
            return
        if reader.error:
            if obstacle := obstacle_from(
                self.exchange.failure(reader), task, self.exchange.model.provider
            ):
                await self.gateway.tell(task, obstacle)
        elif reader.stop == "length" and cut_short:
            await self.gateway.tell(task, Obstacle(failure=cut_short, decisive=True))
        elif reader.stop and (task.attempt.obstacle or task.times_held):
            await self.gateway.tell(task, None)

    async def _save_answer(self) -> None:
        """Save what the agent was not shown. This comes before the answer's end, so its next call finds it."""
        task, exchange = self.reservation.payer, self.exchange
        if exchange.alike or not isinstance(task, Task):
            return
        answer = exchange.answer
        if (answer.calls or answer.text.strip()) and (
            reasoning.has_private(answer) or exchange.instruction
        ):
            saved = SavedAnswer(answer=answer, instruction=exchange.instruction)
            with contextlib.suppress(
                Unavailable
            ):  # the answer is paid for, and the model can do without the rest
                await self.gateway.store.saved_answers.put(task, exchange.key_of(answer), saved)


class Gateway:
    def __init__(self, config: Config, store: Store) -> None:
        self.config, self.store, self.upstream = config, store, Upstream()
        self.context_sizes = ContextSizes(config.providers, self.upstream)
        self._learned: defaultdict[str, set[Quirk]] = defaultdict(set)  # by model

    def exchange(self, task: Task, api: Api, asked: Json) -> Exchange:
        model = self.config.model(asked.get("model"), self.config.agent_of(task))
        return Exchange(api, asked, model, self.config.providers[model.provider])

    async def measure_context(self, agent: Agent) -> str | None:
        """Find the context size of an agent's model for `room`, and return a warning if it is too small."""
        model = self.config.model(None, agent)
        await self.context_sizes.refresh(model)
        return self.context_sizes.warning(model)

    def room(self, agent: Agent) -> int:
        """For its messages, in bytes. A third of the context is left for the tools' descriptions and the answer."""
        model = self.config.model(None, agent)
        tokens = min(
            self.context_sizes.of(model) or _UNKNOWN_CONTEXT, model.context_tokens or _MOST_CONTEXT
        )
        return tokens * BYTES_PER_TOKEN * 2 // 3

    async def ask(
        self, payer: Payer, request: Request, on_text: Callable[[str], None] | None = None
    ) -> Answer:
        """Make a call for one of Shiftboss's own agents. It is streamed, since a silent call can be dropped."""
        agent = (
            self.config.agent_of(payer)
            if isinstance(payer, Task)
            else self.config.agent(payer.agent)
        )
        model = self.config.model(None, agent)
        provider = self.config.providers[model.provider]
        # An answer that an older version stored names no author. It can only be this model's.
        messages = tuple(
            message.but(author=message.author or model.identity) for message in request.messages
        )
        first = Exchange(
            provider.api, {"stream": True}, model, provider, request=request.but(messages=messages)
        )
        call = await self.call(payer, first, {})
        exchange = call.exchange
        try:
            async for piece in exchange.pieces(call.response, call.is_stream):
                if on_text and isinstance(piece, TextPart):
                    on_text(piece.text)
        finally:
            await finish(call.close())
        return Answer(exchange.answer, exchange.reader.stop or "end", exchange.tokens)

    async def call(self, payer: Payer, exchange: Exchange, headers: Mapping[str, str]) -> Call:
        """Send a request to its model, or to that model's fallbacks in turn if it is limited or down."""
        try:
            return await self._send(
                payer, exchange, headers, check_start=bool(exchange.model.fallback)
            )
        except ModelError as error:
            if not error.allows_fallback:
                await self._give_up(payer, exchange, error)
            first_back, its_error = exchange, error
        for name in exchange.model.fallback:
            try:
                fallback = self._for_fallback(exchange, name)
                call = await self._send(payer, fallback, {}, check_start=True)
            except BadInput as error:
                log.warning("The fallback `%s` cannot take a request: %s", name, error)
            except ModelError as error:
                log.warning("The fallback `%s` did not answer: %s", name, error)
                if error.allows_fallback and _seconds_to_wait(error) < _seconds_to_wait(its_error):
                    first_back, its_error = fallback, error
            else:
                await self._note_fallback(call, name)
                return call
        await self._give_up(payer, first_back, its_error)

    def charge(self, reservation: Reservation, exchange: Exchange) -> None:
        """An answer that broke off is charged. An error, or a proxy's page, in the place of one is not."""
        tokens, reader = exchange.tokens, exchange.reader
        if reader.error and not (reader.tokens or reader.written):
            return self.store.ledger.release(reservation)
        cost = prices.cost(exchange.model, exchange.provider.base_url, tokens, exchange.answered_by)
        self.store.ledger.settle(
            reservation, exchange.answered_by, tokens, cost, tokens is not reader.tokens
        )

    async def count_tokens(self, exchange: Exchange, headers: Mapping[str, str]) -> int:
        """Only Anthropic's API can count. For the others this is the estimate that reservations use."""
        if exchange.alike:
            body = json.dumps(exchange.asked | {"model": exchange.model.name}).encode()
            response = await self.upstream.send(
                exchange.provider, "/messages/count_tokens", body, headers
            )
            content = await upstream.read_whole(response)
            if not response.ok and response.status not in (404, 405, 501):
                raise provider_errors.refusal(response, content, exchange.provider)
            return (
                count(provider_errors.as_object(content), "input_tokens") or exchange.input_estimate
            )
        return exchange.input_estimate

    async def tell(self, payer: Payer, obstacle: Obstacle | None) -> None:
        if isinstance(payer, Task):
            await self._command(
                payer, ModelCallRefused(attempt=payer.attempt_number, obstacle=obstacle)
            )

    async def _send(
        self, payer: Payer, exchange: Exchange, headers: Mapping[str, str], check_start: bool
    ) -> Call:
        """Send a request to one model. If the model refuses a part that can be left out, send it without."""
        learned = self._learned[exchange.model.identity]
        exchange.adapt_to(learned)
        await self._restore_answers(payer, exchange)
        while True:
            try:
                return await self._send_once(payer, exchange, headers, check_start)
            except ModelError as error:
                named = quirks.named_in(str(error)) if error.status in (400, 422) else set()
                if not exchange.adapt_to(named):
                    raise
                learned |= named - {Quirk.STALE_REASONING}
                await self.store.ledger.flush()  # so that the refused call's reservation is gone

    async def _send_once(
        self, payer: Payer, exchange: Exchange, headers: Mapping[str, str], check_start: bool
    ) -> Call:
        reservation = await self._reserve(payer, exchange)
        response = None
        try:
            forwarded = headers if exchange.alike else {}
            response = await self.upstream.send(
                exchange.provider, exchange.theirs.path, exchange.encoded, forwarded
            )
            if response.status >= 300:
                raise provider_errors.refusal(
                    response, await upstream.read_whole(response), exchange.provider
                )
            if check_start:
                await exchange.check_start(response, _is_stream(exchange, response))
        except (
            BaseException
        ) as error:  # unless it refused or never heard, the provider may be at work on it
            if response:
                response.close()
            if isinstance(error, ModelError) and not error.maybe_served:
                self.store.ledger.release(reservation)
            else:
                self.charge(reservation, exchange)
            raise
        return Call(self, exchange, reservation, response)

    async def _restore_answers(self, payer: Payer, exchange: Exchange) -> None:
        if exchange.alike or exchange.is_built_in or not isinstance(payer, Task):
            return
        keys = exchange.earlier_answers()
        if keys and (saved := await self.store.saved_answers.find(payer, keys)):
            exchange.restore(saved)

    def _for_fallback(self, first: Exchange, name: str) -> Exchange:
        model = self.config.models[name]
        own = first.request if first.is_built_in else None
        return Exchange(
            first.api,
            first.asked,
            model,
            self.config.providers[model.provider],
            request=own,
            is_fallback=True,
        )

    async def _note_fallback(self, call: Call, name: str) -> None:
        """Record a fallback on the task, for its receipt."""
        task, model = call.reservation.payer, call.exchange.model
        described = f"{name} ({model.name}, from {model.provider})"
        if not isinstance(task, Task) or described in task.fallbacks:
            return
        try:
            await self._command(task, FellBack(attempt=task.attempt_number, model=described))
        except BaseException:
            await finish(call.close())
            raise

    async def _reserve(self, payer: Payer, exchange: Exchange) -> Reservation:
        model = exchange.model
        caps = self.config.caps(payer.spec) if isinstance(payer, Task) else self.config.budget.caps
        ask, is_priced = _worst_case(exchange)
        if not is_priced and any(cap.unit == "usd" for cap in caps):
            reason = (
                f"The model `{model.name}` has no known price, so a budget in dollars cannot hold. Give it "
                "`input_usd_per_mtok` and `output_usd_per_mtok` in the config, or use a budget in tokens."
            )
            raise _OverBudget(400, Failure(reason=reason), "model_not_priced")
        result = await self.store.ledger.reserve(payer, model.name, ask, is_priced, caps)
        if isinstance(result, Failure):
            raise _OverBudget(429 if result.hold else 402, result, "budget_exceeded")
        if caps:
            exchange.limit_output(result.grant.output)
        return result

    async def _give_up(self, payer: Payer, exchange: Exchange, error: ModelError) -> NoReturn:
        """Tell the task what an error means for it, and raise the error as its agent should get it."""
        obstacle = None
        if isinstance(error, _OverBudget):
            obstacle = Obstacle(failure=error.failure, decisive=True)
        elif isinstance(payer, Task) and error.allows_fallback:
            now = await self.store.tasks.get(payer.id)
            obstacle = obstacle_from(error, now, exchange.model.provider)
        if obstacle:
            await self.tell(payer, obstacle)
            error.headers |= _FINAL if obstacle.decisive else {}
        if exchange.api != exchange.provider.api:
            error.body = exchange.ours.too_long(str(error)) if error.is_too_long else None
        raise error

    async def _command(self, task: Task, command: Command) -> None:
        with contextlib.suppress(Refusal):  # its turn is over
            await self.store.tasks.command(task.id, command)


class _OverBudget(ModelError):
    """Shiftboss itself refused the call."""

    def __init__(self, status: int, failure: Failure, code: str) -> None:
        super().__init__(status, failure.reason, code)
        self.failure = failure

    @property
    def allows_fallback(self) -> bool:
        return False


def _worst_case(exchange: Exchange) -> tuple[CallEstimate, bool]:
    """Return the most that a call can cost, and whether its model has a price."""
    model, url = exchange.model, exchange.provider.base_url
    sent, most = exchange.input_estimate, exchange.max_output or model.default_output
    # Writing the cache can cost more than plain input, and some models do it unasked.
    may_write_cache = model.input_usd_per_mtok is None or b'"cache_control"' in exchange.encoded
    read = Tokens(input=sent)
    if may_write_cache:
        read = max(
            read,
            read.but(cache_written=sent),
            key=lambda tokens: prices.cost(model, url, tokens) or 0,
        )
    least_usd, most_usd = (
        prices.cost(model, url, read),
        prices.cost(model, url, read.but(output=most)),
    )
    ask = CallEstimate(
        input_tokens=sent,
        max_output=most,
        least_output=exchange.least_output,
        answers=count(exchange.body, "n") or 1,
        input_usd=least_usd or 0,
        usd_per_output_token=((most_usd or 0) - (least_usd or 0)) / most,
        leaves_room=not exchange.is_built_in,  # Shiftboss's own agents make one call at a time
    )
    return ask, least_usd is not None


def _seconds_to_wait(error: ModelError) -> float:
    """Return how long an error will last, as far as that is known."""
    passes = error.may_pass or error.code == "rate_limit_exceeded"
    return error.retry_after or (0 if passes else math.inf)


def _is_stream(exchange: Exchange, response: "ClientResponse") -> bool:
    return exchange.streamed and "event-stream" in response.headers.get("content-type", "")
