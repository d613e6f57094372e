"""Sends the model calls of tasks and invocations, within their budgets and with their fallbacks."""

import contextlib
import json
import logging
import math
from collections import defaultdict
from collections.abc import Callable, Mapping
from datetime import UTC, datetime, timedelta
from typing import NamedTuple, NoReturn

from adapters.concurrency import run_to_completion
from adapters.llm import billing, provider_errors, quirks, upstream
from adapters.llm.attached_images import with_images
from adapters.llm.context_sizes import ContextSizes
from adapters.llm.exchange import BYTES_PER_TOKEN, Exchange
from adapters.llm.formats.format import Json, count
from adapters.llm.obstacles import obstacle_from, outage_from
from adapters.llm.open_call import OpenCall
from adapters.llm.provider_errors import ModelError
from adapters.llm.quirks import Quirk
from adapters.llm.upstream import Upstream
from adapters.store.ledger import Payer, Reservation
from adapters.store.store import Store
from domain.config import Agent, Config
from domain.errors import BadInput, Refusal
from domain.llm.messages import Api, Message, Request, Stop, TextPart
from domain.llm.usage import Tokens
from domain.llm.web_access import web_features
from domain.task.attempt import Obstacle
from domain.task.commands import Command, FellBack, ModelCallRefused
from domain.task.model import Task
from domain.task.spec import Spec
from domain.text import plain, shorten

log = logging.getLogger("shiftboss")

_ASSUMED_CONTEXT_TOKENS = 32_768
_MAX_CONTEXT_TOKENS = 200_000  # unless the config gives a size: more would mostly add cost
_MOST_CACHED_REPOS = 1000
_DO_NOT_RETRY = {"x-should-retry": "false"}
_NO_SUCH_ROUTE = (404, 405, 501)


class Answer(NamedTuple):
    """A model's whole answer to one of Shiftboss's own agents."""

    message: Message
    stop: Stop
    tokens: Tokens


class Gateway:
    """The one way to a model: it reserves, sends, charges, and tells a task what holds it up."""

    def __init__(self, config: Config, store: Store) -> None:
        self.config = config
        self.store = store
        self.upstream = Upstream()
        self.context_sizes = ContextSizes(config.providers, self.upstream)
        self._learned_quirks: defaultdict[str, set[Quirk]] = defaultdict(set)  # by model
        # By a repo's name and address: the config that was last asked, and its answer.
        self._allow_lists: dict[tuple[str, str], tuple[Config, bool]] = {}

    def take_up(self, config: Config) -> None:
        """Uses a reloaded config from the next call on."""
        self.config = config
        self.context_sizes.providers = config.with_removed.providers

    def exchange(self, task: Task, api: Api, asked: Json) -> Exchange:
        """Picks the model for a request that a task's agent made, and writes the request for it."""
        config = self.config.for_task(task)
        if self._has_allow_list(config, task.spec) and (feature := next(web_features(asked), None)):
            raise BadInput(
                f"`{shorten(plain(feature), 100)}` would have the provider reach the web, which "
                "the config's `network` does not allow for this task. Send the request without it."
            )
        model = config.model(asked.get("model"), config.agent_of(task))
        return Exchange(api, asked, model, config.providers[model.provider])

    async def measure_context(self, agent: Agent) -> str | None:
        """Finds the context size of an agent's model, and returns a warning if it is too small."""
        model = self.config.with_removed.model(None, agent)
        await self.context_sizes.refresh(model)
        return self.context_sizes.warning(model)

    async def has_answered_lately(self, agent: Agent) -> bool:
        """Tells whether an agent's model has answered since yesterday.

        One that has not is more likely misconfigured than down, and is not worth waiting for.
        """
        name = self.config.with_removed.model(None, agent).name
        yesterday = datetime.now(UTC).date() - timedelta(days=1)
        usage = await self.store.ledger.report("model", yesterday)
        return any(model.startswith(name) and used.output_tokens for model, used in usage.items())

    def room(self, agent: Agent) -> int:
        """Returns the bytes that an agent's messages may take. `measure_context` comes first.

        A third of the context is left for the tools' descriptions and the answer.
        """
        model = self.config.with_removed.model(None, agent)
        size = self.context_sizes.of(model) or _ASSUMED_CONTEXT_TOKENS
        tokens = min(size, model.context_tokens or _MAX_CONTEXT_TOKENS)
        return tokens * BYTES_PER_TOKEN * 2 // 3

    async def ask(
        self, payer: Payer, request: Request, on_text: Callable[[str], None] | None = None
    ) -> Answer:
        """Makes a call for one of Shiftboss's own agents, and returns the whole answer.

        The call is always streamed, since a connection that stays silent can be dropped.
        """
        if isinstance(payer, Task):
            request = await with_images(request, payer, self.store.attachments)
        call = await self.call(payer, self._built_in_exchange(payer, request), {})
        exchange = call.exchange  # a fallback's, if one answered
        try:
            async for piece in exchange.pieces(call.response, call.is_stream):
                if on_text and isinstance(piece, TextPart):
                    on_text(piece.text)
        finally:
            await run_to_completion(call.close())
        return Answer(exchange.answer, exchange.reader.stop or "end", exchange.tokens)

    async def call(self, payer: Payer, exchange: Exchange, headers: Mapping[str, str]) -> OpenCall:
        """Sends a request to its model or, if that is limited or down, to each fallback in turn.

        If none answers, this raises the error of the model that will be back soonest.
        """
        fallbacks = exchange.model.fallback
        try:
            return await self._send(payer, exchange, headers, check_start=bool(fallbacks))
        except ModelError as error:
            if not error.allows_fallback:
                await self._give_up(payer, exchange, error)
            soonest = exchange
            soonest_error = error
        for name in fallbacks:
            try:
                fallback = self._fallback_exchange(exchange, name)
                call = await self._send(payer, fallback, {}, check_start=True)
            except BadInput as error:
                log.warning("The fallback `%s` cannot take a request: %s", name, error)
            except ModelError as error:
                log.warning("The fallback `%s` did not answer: %s", name, error)
                is_sooner = _seconds_to_wait(error) < _seconds_to_wait(soonest_error)
                if error.allows_fallback and is_sooner:
                    soonest = fallback
                    soonest_error = error
            else:
                await self._record_fallback(call, name)
                return call
        await self._give_up(payer, soonest, soonest_error)

    def charge(self, reservation: Reservation, exchange: Exchange) -> None:
        """Replaces a reservation with what its call has cost."""
        billing.charge(self.store.ledger, reservation, exchange)

    async def count_tokens(self, exchange: Exchange, headers: Mapping[str, str]) -> int:
        """Returns the number of tokens in a request.

        Only Anthropic's API can count. For the others this is the estimate that reservations use.
        """
        if not exchange.alike:
            return exchange.input_estimate
        provider = exchange.provider
        body = json.dumps(exchange.asked | {"model": exchange.model.name}).encode()
        response = await self.upstream.send(provider, "/messages/count_tokens", body, headers)
        content = await upstream.read_whole(response)
        if not response.ok and response.status not in _NO_SUCH_ROUTE:
            raise provider_errors.read_error_response(response, content, provider)
        return count(provider_errors.as_object(content), "input_tokens") or exchange.input_estimate

    async def tell(self, payer: Payer, obstacle: Obstacle | None) -> None:
        """Records on a task what holds up its model calls. None clears the obstacle."""
        if isinstance(payer, Task):
            refused = ModelCallRefused(attempt=payer.attempt_number, obstacle=obstacle)
            await self._command(payer, refused)

    def _has_allow_list(self, config: Config, spec: Spec) -> bool:
        """Tells whether a task's repo may reach only listed hosts.

        The answer is kept, since working it out takes longer than writing the request.
        """
        repo = (spec.repo, spec.address)
        asked, has_list = self._allow_lists.get(repo, (None, True))
        if asked is not config:
            if len(self._allow_lists) >= _MOST_CACHED_REPOS:
                self._allow_lists.clear()
            has_list = config.confinement_of(config.repo_of(spec)).allow_list is not None
            self._allow_lists[repo] = (config, has_list)
        return has_list

    def _built_in_exchange(self, payer: Payer, request: Request) -> Exchange:
        """Writes the request of one of Shiftboss's own agents for that agent's model."""
        config = self.config.with_removed
        agent = config.agent_of(payer) if isinstance(payer, Task) else config.agent(payer.agent)
        model = config.model(None, agent)
        provider = config.providers[model.provider]
        # An answer that an older version stored names no author. It can only be this model's.
        messages = tuple(
            message.but(author=message.author or model.identity) for message in request.messages
        )
        request = request.but(messages=messages)
        return Exchange(provider.api, {"stream": True}, model, provider, request=request)

    def _fallback_exchange(self, first: Exchange, name: str) -> Exchange:
        """Writes the same request for the fallback model of this name."""
        model = self.config.with_removed.models[name]
        provider = self.config.with_removed.providers[model.provider]
        request = first.request if first.is_built_in else None
        return Exchange(first.api, first.asked, model, provider, request=request, is_fallback=True)

    async def _send(
        self, payer: Payer, exchange: Exchange, headers: Mapping[str, str], check_start: bool
    ) -> OpenCall:
        """Sends a request to one model, and again without any part that the model refuses."""
        learned = self._learned_quirks[exchange.model.identity]
        exchange.adapt_to(learned)
        await self._restore_answers(payer, exchange)
        while True:
            try:
                return await self._send_once(payer, exchange, headers, check_start)
            except ModelError as error:
                for named in quirks.shown_by(error):
                    if exchange.adapt_to(named):
                        break
                else:
                    raise
                learned |= named - quirks.OF_ONE_REQUEST
                await self.store.ledger.flush()  # so that the refused call's reservation is gone

    async def _send_once(
        self, payer: Payer, exchange: Exchange, headers: Mapping[str, str], check_start: bool
    ) -> OpenCall:
        """Reserves a call's cost and sends it. After an error, the reservation is settled."""
        reservation = await billing.reserve(self.store.ledger, self.config, payer, exchange)
        response = None
        try:
            forwarded = headers if exchange.alike else {}
            response = await self.upstream.send(
                exchange.provider, exchange.theirs.path, exchange.encoded, forwarded
            )
            if response.status >= 300:
                content = await upstream.read_whole(response)
                raise provider_errors.read_error_response(response, content, exchange.provider)
            if check_start:
                await exchange.check_start(response, exchange.is_stream(response))
        except BaseException as error:
            if response:
                response.close()
            # Unless the provider refused the request or never got it, it may be working on it.
            if isinstance(error, ModelError) and not error.maybe_served:
                self.store.ledger.release(reservation)
            else:
                self.charge(reservation, exchange)
            raise
        return OpenCall(self, exchange, reservation, response)

    async def _restore_answers(self, payer: Payer, exchange: Exchange) -> None:
        """Puts the private parts of earlier answers back into a translated request."""
        if exchange.alike or exchange.is_built_in or not isinstance(payer, Task):
            return
        keys = exchange.earlier_answers()
        if keys and (saved := await self.store.saved_answers.find(payer, keys)):
            exchange.restore(saved)

    async def _record_fallback(self, call: OpenCall, name: str) -> None:
        """Records a fallback on the task, for its receipt."""
        task = call.reservation.payer
        model = call.exchange.model
        described = f"{name} ({model.name}, from {model.provider})"
        if not isinstance(task, Task) or described in task.fallbacks:
            return
        try:
            await self._command(task, FellBack(attempt=task.attempt_number, model=described))
        except BaseException:
            await run_to_completion(call.close())
            raise

    async def _give_up(self, payer: Payer, exchange: Exchange, error: ModelError) -> NoReturn:
        """Records what an error means for the task, and raises it in the agent's format."""
        obstacle = None
        if isinstance(error, billing.OverBudget):
            obstacle = Obstacle(failure=error.failure, decisive=True)
        elif isinstance(payer, Task) and error.allows_fallback:
            current = await self.store.tasks.get(payer.id)
            obstacle = obstacle_from(error, current.times_held, exchange.model.provider)
            if not obstacle and not exchange.is_built_in:  # a built-in agent waits by itself
                obstacle = outage_from(error, exchange.model.provider)
        if obstacle:
            await self.tell(payer, obstacle)
            if obstacle.decisive:
                error.headers |= _DO_NOT_RETRY
        if exchange.api != exchange.provider.api:
            error.body = exchange.ours.too_long(str(error)) if error.is_too_long else None
        raise error

    async def _command(self, task: Task, command: Command) -> None:
        """Applies a command to a task, unless the task refuses it because its turn is over."""
        with contextlib.suppress(Refusal):
            await self.store.tasks.command(task.id, command)


def _seconds_to_wait(error: ModelError) -> float:
    """Returns how long an error will last, as far as that is known."""
    if error.retry_after:
        return error.retry_after
    is_temporary = error.may_pass or error.code == "rate_limit_exceeded"
    return 0 if is_temporary else math.inf
