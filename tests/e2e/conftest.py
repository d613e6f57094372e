import contextlib

import pytest

from tests.support.browser import running_browser
from tests.support.repos import Repo
from tests.support.sshd import Sshd
from tests.support.stack import Stack
from tests.support.tools import from_conda_forge


@pytest.fixture
def sshd(tmp_path):
    with contextlib.closing(Sshd(tmp_path / "host")) as sshd:
        yield sshd.start()


@pytest.fixture(scope="session")
def hooked_stack(tmp_path_factory, engine, gitea, github):
    """Knows both forges, and never polls."""
    config = (
        "[orchestrator]\nmax_repair_rounds = 2\n"
        + gitea.config(poll_seconds=0)
        + github.config(poll_seconds=0)
    )
    with contextlib.closing(
        Stack(tmp_path_factory.mktemp("hooked"), config, engine=engine)
    ) as stack:
        yield stack.up()
        assert "Traceback" not in stack.output


@pytest.fixture
def hooked(hooked_stack, forge, project):
    project.hook(
        f"{hooked_stack.url}/api/v1/webhooks/{'forgejo' if forge.kind == 'gitea' else 'github'}",
        forge.secret,
    )
    return hooked_stack


@pytest.fixture(scope="session")
def plain_stack(tmp_path_factory, engine):
    """For contracts whose requests name no agent and no repo."""
    folder = tmp_path_factory.mktemp("plain")
    config = f"""[orchestrator]
        default_agent = "shell"
        default_repo = "{Repo.make(folder / "origin")}"
        cors_origins = ["http://localhost:5173/"]
        [limits]
        socket_stall_seconds = 3
    """
    with contextlib.closing(Stack(folder, config, engine=engine)) as stack:
        stack.environment["PATH"] += f":{from_conda_forge('nodejs', '24')}"
        yield stack.up()
        assert "Traceback" not in stack.output


@pytest.fixture
def page():
    """Starts a browser for each test.

    Playwright runs an event loop of its own, which no other test may meet.
    """
    with running_browser() as browser, contextlib.closing(browser.new_page()) as page:
        page.errors = []
        page.on(
            "console", lambda message: message.type == "error" and page.errors.append(message.text)
        )
        page.on("pageerror", lambda error: page.errors.append(str(error)))
        page.set_default_timeout(60_000)
        yield page
