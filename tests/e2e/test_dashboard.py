"""The dashboard, in real Chromium."""

import contextlib
import json
import re

import pytest
from playwright.sync_api import expect

from tests.support.pages import MARKUP, check_page, press, sign_in
from tests.support.projects import MEND, UNITTEST, Project, append
from tests.support.repos import CHECK, FIX
from tests.support.team import ADMIN_KEY, Team

pytestmark = pytest.mark.slow


def test_a_task_from_its_form_to_its_merge_with_markup_that_stays_text(page, stack, repo, gate):
    script = f"""# {MARKUP} {repo.path.parent.name}
        case "$SHIFTBOSS_MESSAGE" in
        "") printf '\\033[31mred\\033[0m {MARKUP}\\n'; {gate}; echo grown;;
        More) echo heard it; sleep 999;;
        Again) {FIX}; echo '{MARKUP}' > '<i>.py';;
        esac"""
    assert "script-src 'self'" in page.goto(stack.url).headers["content-security-policy"]
    expect(page.get_by_role("searchbox")).to_be_visible()
    page.keyboard.press("n")
    for label, text in {"Prompt": script, "Repo": str(repo), "Checks": CHECK}.items():
        page.get_by_label(re.compile(f"^{label}")).fill(text)
    page.get_by_label("coder").uncheck()
    page.get_by_label("shell").check()
    press(page, "Start the task")

    log = page.get_by_label("Log")
    status = page.locator(".heading .badge")
    message = page.get_by_label("Message to")
    expect(log).to_have_text(f"red {MARKUP}")
    expect(log.locator(".ansi1")).to_have_text("red")
    expect(page.get_by_role("heading", level=1)).to_contain_text(MARKUP)
    check_page(page, "running")
    message.fill("More")
    press(page, "Send reply")
    expect(message).to_have_value("")
    gate.open()
    expect(log).to_contain_text("grown\nheard it")
    press(page, "Abort")
    expect(status).to_have_text("aborted")
    message.fill("Again")
    press(page, "Retry")
    expect(page.locator(".finding .badge").first).to_have_text("verified")
    expect(page.locator(".timeline li")).to_have_count(2)

    page.get_by_role("tab", name="Log").press("ArrowRight")
    expect(page.locator(".thread .user").last).to_contain_text("Again")
    check_page(page, "thread")
    page.get_by_role("tab", name="Diff").click()
    expect(page.locator(".diff-name")).to_have_text(["<i>.py", "answer.py"])
    expect(page.locator(".diff-line.added")).to_have_text([MARKUP, "ANSWER = 42"])
    assert page.locator("main img, main b, main i").count() == 0
    assert (
        page.get_by_role("link", name="Workflow")
        .get_attribute("href")
        .startswith(stack.server["engine_ui"])
    )

    page.get_by_role("link", name="Tasks", exact=True).click()
    page.get_by_role("searchbox").fill(f"BOLD {repo.path.parent.name}")
    expect(page.locator(".shelf h2")).to_have_text(["Ready to merge1"])
    page.locator(".row").click()
    press(page, "Merge")
    expect(status).to_have_text("merged")
    assert (repo.read("main", "answer.py"), page.errors) == ("ANSWER = 42", [])


def test_the_key_the_other_pages_on_a_phone_and_a_restart(page, new_stack, repo):
    steps = (
        'a = { agent = "shell", prompt = "echo Hello" }\n'
        'b = { agent = "shell", prompt = "false", depends_on = "a" }'
    )
    stack = new_stack(
        f'orchestrator.api_key = "key"\nbudget.daily_usd = 7000\n[pipelines.two.steps]\n{steps}',
        key="key",
    ).up()
    page.goto(stack.url)
    expect(page.get_by_label("API key")).to_be_focused()
    check_page(page, "sign-in")
    for key in ("wrong", "key"):
        page.get_by_label("API key").fill(key)
        page.keyboard.press("Enter")
        expect(
            page.get_by_text("That key was refused" if key == "wrong" else "No tasks yet")
        ).to_be_visible()
    page.errors.clear()

    run = stack.http.post(
        f"{stack.url}/control/v1/runs", json={"pipeline": "two", "trigger": {"why": MARKUP}}
    ).json()
    request = {
        "prompt": FIX,
        "repo": str(repo),
        "agents": ["shell"],
        "copies": 2,
        "checks": [CHECK],
    }
    race = stack.http.post(f"{stack.url}/control/v1/races", json=request).json()
    expect(page.locator(".shelf.failed .note")).to_contain_text("exited with status 1")
    pages = {
        f"runs/{run['id']}": "Hello",
        f"runs/{run['id']}?": MARKUP,
        "runs": "1 of 2",
        f"races/{race['id']}": "entered first",
        "hosts": "of 4",
        "spend": "$7,000.00",
    }
    for path, words in pages.items():
        page.goto(f"{stack.url}/#/{path}")
        expect(page.locator("main")).to_contain_text(words)
        check_page(page, path.partition("/")[0])
    assert page.errors == []

    task = stack.run("false", repo)
    page.goto(f"{stack.url}/#/tasks/{task['id']}")
    page.get_by_label("Message to").fill("Kept")
    stack.kill()
    press(page, "Retry")
    expect(page.locator("#away")).to_contain_text(re.compile("is away.*may not have been done"))
    assert page.locator(".notice:not(:empty)").count() == 0
    page.get_by_role("link", name="Spend").click()
    expect(page.locator("main")).to_have_attribute("inert", "")  # it still shows the task
    stack.up()
    expect(page.locator("#away")).to_be_hidden()
    expect(page.get_by_role("heading", level=1)).to_have_text("Spend")
    page.go_back()
    page.reload()
    expect(page.get_by_label("Message to")).to_have_value("Kept")
    page.get_by_role("link", name="Tasks", exact=True).click()
    stack.create("true", title="Afterwards")
    expect(page.get_by_text("Afterwards")).to_be_visible()


def test_the_list_of_runs_goes_on_past_its_first_page(page, stack):
    def answer(route):
        is_second = "cursor=50" in route.request.url
        run = {"state": "completed", "steps": {}, "duration_ms": 1, "created_at": "2020-01-01"}
        numbers = range(50, 60) if is_second else range(50)
        runs = [run | {"id": f"run_{number}", "pipeline": f"p{number}"} for number in numbers]
        route.fulfill(json={"runs": runs, "next_cursor": None if is_second else "50"})

    page.route("**/control/v1/runs?*", answer)
    page.goto(f"{stack.url}/#/runs")
    expect(page.locator("tbody tr")).to_have_count(50)
    press(page, "Show older runs")
    expect(page.locator("tbody tr")).to_have_count(60)
    expect(page.get_by_role("button", name="Show older runs")).to_be_hidden()
    assert page.errors == []


def test_a_receipt_shows_its_tests_doubts_and_notes_and_can_be_downloaded_signed(
    page, stack, tmp_path
):
    project = Project(stack, UNITTEST, tmp_path / "project")
    unused = append("more.py", "A = 1")
    task = project.run(f"sed -i '/test_add/,+1d' test_calc.py; {unused}", proof="hunks")
    page.goto(f"{stack.url}/#/tasks/{task['id']}")
    expect(page.locator(".columns .callout.warn")).to_contain_text(
        re.compile("Doubt: The change does not mend.*test_calc.py:6")
    )
    for words in ("Note: Tests were", "1 passed, 0 failed", "Tests removed: 1", "more.py:1"):
        expect(page.locator("main")).to_contain_text(words)
    check_page(page, "receipt")
    with page.expect_download() as download:
        press(page, "Attestation")
    assert "signatures" in json.loads(download.value.path().read_text())
    assert page.errors == []


def test_a_viewer_only_reads_and_a_developer_gives_the_reason_for_a_merge(
    page, new_stack, tmp_path
):
    with contextlib.closing(Team(tmp_path)) as team:
        team.start(new_stack(team.config, key=ADMIN_KEY).up())
        task = team.run("dana", "date +%N > guarded")
        team.stack.cleaned_up(team.post("lee", f"tasks/{task['id']}/retry", message="Again"))
    sign_in(page, f"{team.stack.url}/#/tasks/{task['id']}", team.keys["vic"])
    expect(page.locator(".verbs button")).to_have_text(["Attestation"])
    expect(page.locator(".account > :visible")).to_have_text(["vic · viewer", "Sign out", "?"])
    assert page.get_by_role("link", name="Keys").count() == 0
    with page.expect_event("load"):
        press(page, "Sign out")
    expect(page.get_by_label("API key")).to_be_focused()
    assert page.evaluate("() => sessionStorage.length") == 0

    # From here on the tab's storage is full, so the key and the drafts have to do without it.
    page.evaluate("() => { Storage.prototype.setItem = () => { throw new DOMException() } }")
    page.keyboard.type(team.keys["dana"] + "\n")
    expect(page.locator("aside dl")).to_contain_text("Ownerdana")
    expect(page.locator(".check summary").last).to_contain_text("required by the config")
    page.get_by_role("tab", name="Thread").click()
    expect(page.locator(".thread .user small")).to_contain_text(["You", "lee"])

    check_page(page, "developer")

    press(page, "Merge")
    expect(page.locator(".verbs")).to_contain_text("has a doubt")
    page.get_by_label("Message to").fill("We agreed on it")
    press(page, "Merge")
    expect(page.locator(".heading .badge")).to_have_text("merged")


def test_a_morning_of_reviews_by_keyboard_alone(page, stack, tmp_path):
    project = Project(stack, UNITTEST, tmp_path / "project")
    label = tmp_path.name
    outage = tmp_path / "outage"
    noisy = "printf 'first \\033[31mNee\\033[0mdle (a)\\n'; seq 3000; echo 'needle (a)'"
    checks = [UNITTEST["check"], f"test ! -e {outage}"]
    sent_back = project.run(f"{MEND}; {noisy}", labels=[label], checks=checks)
    landed = project.run(MEND, labels=[label])
    heading = page.locator(".heading")

    page.goto(f"{stack.url}/#/?q={label}")
    expect(page.locator(".row")).to_have_count(2)
    page.get_by_role("link", name=landed["title"]).first.press("Enter")
    expect(heading).to_contain_text(landed["alias"])
    expect(page.locator(".columns .check summary").first).to_have_text("Tests fixed: 1")
    page.keyboard.press("?")
    expect(page.get_by_role("dialog")).to_contain_text("Next task")
    check_page(page, "shortcuts")
    page.keyboard.press("Escape")
    expect(page.get_by_role("dialog")).to_have_count(0)
    page.keyboard.press("m")
    expect(page.get_by_role("button", name="Queue it")).to_be_focused()
    page.keyboard.press("Enter")
    expect(heading.locator(".badge")).to_have_text("merged")

    page.keyboard.press("j")
    expect(heading).to_contain_text(sent_back["alias"])
    page.get_by_role("tab", name="Diff").press("ArrowRight")
    expect(page.get_by_role("button", name="Show earlier lines")).to_be_visible()
    page.keyboard.type("/NEEDLE (A)")
    tally = page.locator(".log-tools").get_by_role("status")
    expect(tally).to_have_text("1 of 2")
    expect(page.locator(".log .ansi1")).to_be_in_viewport()
    page.keyboard.press("Enter")
    expect(tally).to_have_text("2 of 2")
    expect(page.locator(".log .ansi1")).not_to_be_in_viewport()

    outage.touch()
    page.get_by_role("button", name="Check again").press("Enter")
    expect(heading.locator(".badge")).to_have_text("fails now")
    expect(page.locator(".columns .callout").first).to_contain_text("The checks now fail")
    check_page(page, "fails-now")
    outage.unlink()
    page.keyboard.type("rOnce more")
    page.keyboard.press("Control+Enter")
    expect(page.locator(".timeline li")).to_have_count(2)
    assert stack.get(sent_back)["recheck"] == []
    assert ("user", "Once more") in stack.thread(sent_back)
    assert page.errors == []
