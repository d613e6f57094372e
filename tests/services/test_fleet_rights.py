"""The fleet's use cases check what each principal may do, whatever the route."""

import asyncio

import pytest

from adapters.store.store import open_store
from domain.config import Config
from domain.errors import BadInput, Forbidden, Refusal, Unauthorized
from domain.fleet import Member, status_of
from domain.task import attempt_tokens
from services.fleet import FleetService, TaskRequest
from services.fleet_reports import FleetReports
from services.fleet_rights import TrustedMember
from services.principals import OPERATOR, AttemptAgent, FleetMember, ForgeUser
from tests.support.tasks import NOW, a_task

ANN = FleetMember("ann")


@pytest.fixture
async def store(tmp_path):
    async with open_store(tmp_path / "store.db") as store:
        yield store


@pytest.fixture
def fleet(store):
    return FleetService(store, Config(), closing=asyncio.Event())


@pytest.fixture
def reports(store):
    """No report in these tests gets as far as the engine, or waits for a worker."""
    return FleetReports(store, engine=None, waiter=None)


@pytest.fixture
async def queued(store):
    return await store.tasks.create(a_task(mode="http_pull"), "Do it", most_open=10)


@pytest.fixture
async def claimed(fleet, queued):
    return await fleet.dequeue(ANN, TaskRequest("ann"))


def a_member(name):
    fields = {"kind": "test", "hostname": "box", "capabilities": (), "max_concurrency": 1}
    return Member(id=name, registered_at=NOW, seen_at=NOW, **fields)


@pytest.mark.parametrize("principal", [OPERATOR, FleetMember(), ANN, TrustedMember("ann")])
async def test_a_member_registers_drains_and_leaves(store, fleet, principal):
    token = await fleet.register(principal, a_member("ann"))
    assert await store.fleet.with_token(attempt_tokens.digest(token)) == "ann"
    assert (await fleet.heartbeat(principal, "ann", draining=True)).status == "draining"
    assert await fleet.deregister(principal, "ann") == 0


@pytest.mark.parametrize(
    "principal", [FleetMember("bob"), TrustedMember("bob"), AttemptAgent("t", 1), ForgeUser("f")]
)
async def test_nobody_else_acts_under_a_members_name(fleet, principal):
    for call in (
        lambda: fleet.register(principal, a_member("ann")),
        lambda: fleet.heartbeat(principal, "ann", draining=False),
        lambda: fleet.deregister(principal, "ann"),
        lambda: fleet.dequeue(principal, TaskRequest("ann")),
    ):
        with pytest.raises(Unauthorized, match="cannot act for `ann`"):
            await call()


async def test_a_task_is_handed_out_once_with_its_attempts_token(store, fleet, claimed):
    assert (
        await store.tasks.with_token(attempt_tokens.digest(claimed.token))
    ).id == claimed.task.id
    assert await fleet.dequeue(OPERATOR, TaskRequest("bob")) is None


async def test_a_member_that_has_hung_up_is_given_nothing(fleet, queued):
    async def is_disconnected():
        return True

    assert await fleet.dequeue(ANN, TaskRequest("ann"), is_disconnected) is None


async def test_only_the_holder_reports_on_a_task(reports, claimed):
    task = claimed.task
    for stranger in (FleetMember("bob"), AttemptAgent("another", 1), ForgeUser("f")):
        with pytest.raises(Unauthorized):
            await reports.set_status(stranger, task, "running")
    for principal, named in ((FleetMember(), "bob"), (TrustedMember("bob"), None)):
        with pytest.raises(Refusal, match="not assigned to `bob`"):
            await reports.set_status(principal, task, "running", named)
    assert status_of(await reports.set_status(ANN, task, "running")) == "running"


async def test_a_status_cannot_go_backwards(reports, claimed):
    with pytest.raises(Refusal, match="assigned cannot become created"):
        await reports.set_status(ANN, claimed.task, "created")


async def test_an_unassigned_task_is_cancelled_only_with_an_operators_rights(reports, queued):
    with pytest.raises(Refusal, match="assigned to nobody"):
        await reports.set_status(FleetMember(), queued, "cancelled")
    cancelled = await reports.set_status(TrustedMember("bob"), queued, "cancelled")
    assert status_of(cancelled) == "cancelled"


async def test_shiftboss_keeps_the_status_of_a_task_that_it_runs_itself(reports):
    with pytest.raises(BadInput, match="http_pull"):
        await reports.set_status(OPERATOR, a_task(), "running")


async def test_only_an_operator_retries(fleet, queued):
    with pytest.raises(Forbidden):
        await fleet.retry(ANN, queued)
