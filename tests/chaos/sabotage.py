"""The `shiftboss` command, but every activity and every report of a stage loses its first answer.

The names of those that did are added to the file LOST.
With UNFENCED, a job also forgets that it has been started.
"""

import functools
import os

from temporalio import activity
from temporalio.worker import ActivityInboundInterceptor, Interceptor

import shiftboss
import worker
from adapters.files import remove
from adapters.store.tasks import Tasks
from adapters.supervisor.job import Job
from domain.errors import Unavailable
from domain.task.commands import Report

_lost = set()


class _Lossy(ActivityInboundInterceptor):
    async def execute_activity(self, given):
        answer, info = await self.next.execute_activity(given), activity.info()
        if (name := (info.workflow_run_id, info.activity_id)) in _lost:
            return answer
        _lost.add(name)
        with open(os.environ["LOST"], "a") as lost:
            lost.write(f"{info.activity_type}\n")
        raise Unavailable("The answer was lost.")


class _Losing(Interceptor):
    def intercept_activity(self, following):
        return _Lossy(following)


async def _record(self, task_id, command, key=None, record=Tasks.record):
    name = (task_id, type(command), getattr(command, "attempt", None))
    if isinstance(command, Report) and name not in _lost:
        _lost.add(name)
        raise Unavailable("The report was lost.")
    return await record(self, task_id, command, key)


async def _wait_and_forget(self, wait=Job.wait):
    ending = await wait(self)
    remove(self.folder)
    return ending


if __name__ == "__main__":
    worker.Worker = functools.partial(worker.Worker, interceptors=[_Losing()])
    Tasks.record = _record
    if os.environ.get("UNFENCED"):
        Job.wait = _wait_and_forget
    shiftboss.main()
