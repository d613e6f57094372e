"""The base of each feature that a run exercises beside its plain tasks."""


class Feature:
    """Makes one feature's work, and checks what must hold of that work after any faults.

    The checks yield a sentence for each thing that they find broken. `tasks` has every task, by id.
    """

    config = ""  # the tables that it needs
    tasks_each = 1  # how many tasks one call of `submit` makes

    def begin(self, stack):
        """Prepares a server that has the config."""

    def submit(self, stack):
        """Starts one piece of work."""
        raise NotImplementedError

    def tend(self, stack):
        """Does what a person would do for the work that waits for one. It waits for nothing."""

    def unfinished(self, stack, tasks):
        """Checks what comes true by itself in time. It is called only once the faults are over."""
        return ()

    def violations(self, stack, tasks):
        """Checks what waiting cannot mend."""
        raise NotImplementedError

    def counts(self, tasks):
        """Returns how much was done, by kind, for the run's record."""
        raise NotImplementedError


def unless_ended_well(name, task):
    """Yields a complaint about a task that is open or has failed.

    No task of a run can fail, unless Shiftboss blames the task for a fault.
    """
    task = task or {"state": "missing", "stage": None, "error": None}
    if task["state"] not in ("completed", "in_review") or task["stage"]:
        yield f"{name} is {task['state']}, at {task['stage']}: {task['error']}"
