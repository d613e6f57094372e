"""Saved answers, on SQLite and on PostgreSQL."""

from adapters.store import task_rows
from domain.llm.messages import text_message
from domain.llm.saved_answers import SavedAnswer
from tests.support.tasks import a_task


async def test_an_answer_is_found_by_any_process_for_its_own_task_until_that_is_erased(
    store, other
):
    task = await store.tasks.create(a_task(), "Do it", most_open=9)
    first, second = (
        SavedAnswer(answer=text_message("assistant", text)) for text in ("One", "Two\0\ud83d")
    )
    for answer in (first, second):
        await store.saved_answers.put(task, "key", answer)
    assert await other.saved_answers.find(task, ["key", "absent"]) == {"key": second}
    assert await other.saved_answers.find(task.but(alias="another"), ["key"]) == {}
    await store.database.write(lambda connection: task_rows.erase(connection, task))
    assert await other.saved_answers.find(task, ["key"]) == {}
