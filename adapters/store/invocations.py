"""Invocations and sessions. A session gains an exchange only once that has ended well."""

import time
from collections.abc import Sequence
from datetime import datetime

from sqlalchemy import Connection, bindparam, delete, func, insert, select, update

from adapters.store import counters
from adapters.store.database import Database
from adapters.store.schema import conversation_items as items
from adapters.store.schema import invocations, sessions
from domain.agents.invocation import Invocation, Session, window
from domain.config import Agent
from domain.errors import NotFound, Overloaded
from domain.llm.messages import Message, text_message
from domain.text import plain, shorten

_NEVER = 1e18  # a session does not expire while it is being answered

_LOAD = select(invocations.c.document).where(invocations.c.id == bindparam("name"))
_SAVE = update(invocations).where(
    invocations.c.id == bindparam("name"), invocations.c.state == "running"
)
_MESSAGES = (
    select(items.c.message).where(items.c.conversation == bindparam("name")).order_by(items.c.id)
)
_ADD, _ADD_MESSAGE = insert(invocations), insert(items)


class Invocations:
    def __init__(self, database: Database) -> None:
        self._database = database

    async def begin(self, invocation: Invocation, message: str, agent: Agent) -> Invocation | None:
        """None if its session is still answering another message."""

        def work(connection: Connection) -> Invocation | None:
            session = (
                _session(connection, invocation.session, invocation.agent)
                if invocation.session
                else None
            )
            if session and session.answering:
                return None
            if not counters.take_request(
                connection, invocation.agent, agent.requests_per_second, agent.burst
            ):
                raise Overloaded(
                    f"Agent '{invocation.agent}' takes {agent.requests_per_second:g} requests a second "
                    "(`requests_per_second`, `burst`). Try again shortly."
                )
            begun = invocation.but(
                variables=(session.variables if session else {}) | invocation.variables
            )
            if session:
                _save_session(
                    connection, session.but(answering=begun.id, variables=begun.variables)
                )
            add(connection, begun, message)
            return begun

        return await self._database.write(work)

    async def get(self, name: str) -> Invocation:
        return await self._database.read(lambda connection: load(connection, name))

    async def with_context(self, name: str) -> tuple[Invocation, list[Message], Session | None]:
        def work(connection: Connection) -> tuple[Invocation, list[Message], Session | None]:
            invocation = load(connection, name)
            return invocation, _conversation(connection, name), _session_of(connection, invocation)

        return await self._database.read(work)

    async def save(
        self,
        invocation: Invocation,
        known: int = 0,
        new: Sequence[Message] = (),
        keep: int | None = None,
    ) -> None:
        """`new` messages follow the `known` ones. `keep` is how many its session holds; None is all."""
        await self._database.write(
            lambda connection: save(connection, invocation, known, new, keep)
        )

    async def condense(self, invocation: Invocation, summary: str, rest: Sequence[Message]) -> None:
        def work(connection: Connection) -> None:
            if session := _session_of(connection, invocation):
                _save_session(connection, session.but(summary=summary, messages=tuple(rest)))
            save(connection, invocation)

        await self._database.write(work)

    async def open_session(self, session: Session) -> None:
        row = {
            "id": session.id,
            "agent": session.agent,
            "expires_at": time.time() + session.idle_seconds,
        }
        statement = insert(sessions).values(**row, document=session.model_dump_json())
        await self._database.write(lambda connection: connection.execute(statement).close())

    async def close_session(self, name: str, agent: str) -> None:
        await self._database.write(
            lambda link: link.execute(
                delete(sessions).filter_by(id=_session(link, name, agent).id)
            ).close()
        )

    async def open_sessions(self) -> dict[str, int]:
        """By agent."""
        query = select(sessions.c.agent, func.count()).where(sessions.c.expires_at > time.time())
        return await self._database.read(
            lambda link: {a: n for a, n in link.execute(query.group_by(sessions.c.agent))}
        )

    async def running_alone(self) -> list[str]:
        query = select(invocations.c.id).filter_by(state="running", run_id=None)
        return await self._database.read(lambda connection: list(connection.scalars(query)))

    async def forget(self, before: datetime) -> list[str]:
        """Expired sessions go too. Returns the invocations that went. A run's stay for as long as it does."""

        def work(connection: Connection) -> list[str]:
            connection.execute(delete(sessions).where(sessions.c.expires_at < time.time()))
            ended = (
                invocations.c.state.in_(["completed", "failed"]),
                invocations.c.at < before.timestamp(),
            )
            old = list(
                connection.scalars(
                    select(invocations.c.id).filter_by(run_id=None).where(*ended).limit(5000)
                )
            )
            erase(connection, old)
            return old

        return await self._database.write(work)


def add(connection: Connection, invocation: Invocation, message: str) -> None:
    connection.execute(
        _ADD, {"id": invocation.id, "run_id": invocation.run_id} | _columns(invocation)
    )
    _add_messages(connection, invocation, 0, [text_message("user", message)])
    counters.add(connection, "begun", invocation.agent)


def load(connection: Connection, name: str) -> Invocation:
    if document := connection.scalar(_LOAD, {"name": name}):
        return Invocation.model_validate_json(document)
    raise NotFound(f"There is no invocation `{name}`.")


def save(
    connection: Connection,
    invocation: Invocation,
    known: int = 0,
    new: Sequence[Message] = (),
    keep: int | None = None,
) -> None:
    """Once it has ended, nothing changes it."""
    if not connection.execute(_SAVE, {"name": invocation.id} | _columns(invocation)).rowcount:
        return
    _add_messages(connection, invocation, known, new)
    if invocation.state == "running":
        return
    _count(connection, invocation)
    if session := _session_of(connection, invocation):
        said = [
            *session.messages,
            *(_conversation(connection, invocation.id) if not invocation.error else ()),
        ]
        _save_session(
            connection, session.but(answering=None, messages=window(said, keep or len(said)))
        )


def erase(connection: Connection, names: Sequence[str]) -> None:
    connection.execute(delete(items).where(items.c.conversation.in_(names)))
    connection.execute(delete(invocations).where(invocations.c.id.in_(names)))


def _count(connection: Connection, invocation: Invocation) -> None:
    agent, tokens = invocation.agent, invocation.tokens
    counters.add(connection, "invocations", agent, invocation.state)
    counters.observe(connection, "invocation_seconds", invocation.milliseconds / 1000, agent)
    for kind, amount in (
        ("input", tokens.input - tokens.cached),
        ("output", tokens.output),
        ("cache_read", tokens.cached),
    ):
        counters.add(connection, "tokens", agent, kind, amount=amount)
    for use in invocation.tool_calls:
        is_invented = (use.error or "").startswith(
            "There is no tool"
        )  # a model's slips must not add series
        counters.add(
            connection,
            "tool_calls",
            agent,
            "unknown" if is_invented else use.tool_name,
            "error" if use.error else "success",
        )


def _columns(invocation: Invocation) -> dict[str, object]:
    return {"state": invocation.state, "at": time.time(), "document": invocation.model_dump_json()}


def _add_messages(
    connection: Connection, invocation: Invocation, known: int, new: Sequence[Message]
) -> None:
    for number, message in enumerate(new, known):
        item = {
            "conversation": invocation.id,
            "key": str(number),
            "message": message.model_dump_json(),
        }
        connection.execute(_ADD_MESSAGE, item)


def _conversation(connection: Connection, name: str) -> list[Message]:
    return [
        Message.model_validate_json(message)
        for message in connection.scalars(_MESSAGES, {"name": name})
    ]


def _session(connection: Connection, name: str, agent: str) -> Session:
    query = (
        select(sessions.c.document)
        .filter_by(id=name, agent=agent)
        .where(sessions.c.expires_at > time.time())
    )
    if document := name.isprintable() and connection.scalar(query):
        return Session.model_validate_json(document)
    raise NotFound(f"Session '{shorten(plain(name), 200)}' not found. It may have expired.")


def _session_of(connection: Connection, invocation: Invocation) -> Session | None:
    """It can be closed while it is being answered."""
    try:
        return (
            _session(connection, invocation.session, invocation.agent)
            if invocation.session
            else None
        )
    except NotFound:
        return None


def _save_session(connection: Connection, session: Session) -> None:
    expiry = _NEVER if session.answering else time.time() + session.idle_seconds
    connection.execute(
        update(sessions)
        .filter_by(id=session.id)
        .values(expires_at=expiry, document=session.model_dump_json())
    )
