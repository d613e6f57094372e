"""When the reconciler lists the engine's open workflows."""

from tests.support.tasks import a_task
from upkeep.reconcile import ListingSchedule


class CountingEngine:
    open = 0

    async def count_open_workflows(self):
        return self.open


async def test_a_listing_is_skipped_only_for_a_while_and_only_if_nothing_has_changed(store):
    engine = CountingEngine()
    schedule = ListingSchedule(store, engine)

    async def scans(count):
        return [await schedule.is_due() for _ in range(count)]

    await store.tasks.create(a_task(), "Do it", most_open=2)
    assert await scans(2) == [True, True]  # its workflow is missing
    engine.open = 3
    assert await scans(11) == [True, *[False] * 9, True]
    engine.open = 2
    assert await scans(2) == [True, False]
    await store.tasks.create(a_task(), "Do it", most_open=2)
    assert await scans(2) == [True, False]
