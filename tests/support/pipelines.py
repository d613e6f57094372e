"""Two small pipelines: one of a built-in agent, and one of two scripts."""

from tests.support.temporal import control

PIPELINES = """
[agents.bot]
harness = "builtin"
[pipelines.talk.steps]
first = { agent = "bot" }
[pipelines.work.steps]
first = { agent = "shell", prompt = ". ./step.sh" }
second = { agent = "shell", prompt = "true", depends_on = "first" }
"""


def start_work(stack, repo, script):
    """Starts the pipeline `work`, whose first step runs the script. Returns the run's path."""
    repo.commit({"step.sh": str(script)})
    return f"runs/{control(stack, 'runs', pipeline='work', trigger={'repo': str(repo)})['id']}"


def workflow_of(path):
    """Returns the id of the workflow of a run or a race, given its path in the control API."""
    return path.replace("runs/", "pipeline/").replace("races/", "race/")
