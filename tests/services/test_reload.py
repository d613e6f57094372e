"""Reloading the config of one server, through the route and the command."""

from tests.support.provider import config_for
from tests.support.tools import curl_program

KEY = "the-admins-key"
BASE = f'orchestrator.api_key = "{KEY}"\n'


def reload(server, **options):
    return server.http.post(f"{server.url}/control/v1/reload", **options)


def trail(server):
    page = server.http.get(f"{server.url}/control/v1/audit", params={"target": "config"}).json()
    return [(entry["by"], entry["outcome"], entry["detail"]) for entry in page["entries"]]


def test_only_an_admin_reloads_and_a_bad_file_changes_nothing(new_in_process, repo):
    server = new_in_process(BASE, key=KEY, HIDDEN="From-The-Environment").up()
    good = f'{BASE}repos.app.url = "{repo}"\n'
    server.configure(good + 'agents.odd.harness = "${HIDDEN}"')
    refused = reload(server)
    assert refused.status_code == 422
    assert "`agents.odd.harness` cannot be `***`" in refused.json()["detail"]

    server.configure(good)
    dana = server.http.post(
        f"{server.url}/control/v1/keys", json={"name": "dana", "role": "developer"}
    ).json()
    assert reload(server, headers={"X-API-Key": dana["key"]}).status_code == 403
    assert server.post("true", "app").status_code == 422

    assert reload(server).json()["changed"] == ["repos.app"]
    assert server.run("echo 1 > one", "app")["state"] == "completed"
    done, forbidden, bad = trail(server)
    assert done == ("admin", "ok", "Changed: repos.app.")
    assert (forbidden[:2], bad[:2]) == (("dana", "refused"), ("admin", "refused"))
    assert "cannot be `***`" in bad[2]


def test_running_work_outlives_the_removal_of_its_agent_and_model(
    new_in_process, provider, repo, gate
):
    agent = '[agents.mine]\nharness = "builtin"\ntools = ["run"]\n'
    server = new_in_process(config_for(provider) + agent).up()
    provider.script = lambda call: (
        call.say("Done") if len(provider.requests) > 1 else call.run(f"{gate}; echo 1 > one")
    )
    task = server.create("Do it", repo, agent="mine")
    gate.wait()
    server.configure("")
    assert reload(server).json()["changed"] == ["agents.mine", "models.default", "providers.main"]
    assert server.post("Do it", repo, agent="mine").status_code == 422
    gate.open()
    assert server.finish(task)["state"] == "completed"


def test_a_larger_budget_ends_a_wait_that_is_only_just_beginning(new_in_process, provider, repo):
    models = config_for(provider, more="input_usd_per_mtok = 0\noutput_usd_per_mtok = 10_000")
    server = new_in_process(f"budget.monthly_usd = 0.2\n{models}").up()
    provider.script = lambda call: call.run("echo 1 >> one")
    task = server.create("Do it", repo, agent="coder")
    server.until(task, state="waiting")
    provider.script = lambda call: call.say("Done")
    server.configure(models)
    assert reload(server).json()["changed"] == ["budget.monthly_usd"]
    assert server.finish(task)["state"] == "completed"


def test_commands_say_what_of_the_file_is_not_in_use(new_in_process):
    server = new_in_process("").up()
    server.configure("limits.open_tasks = 5\nbudget.daily_usd = 1")
    assert "To use it: shiftboss reload" in server.cli("ls").stderr
    result = server.cli("reload")
    changed, needs_restart = result.stdout.splitlines()
    assert ("budget.daily_usd" in changed, result.stderr) == (True, "")
    assert needs_restart.endswith("until then: limits.open_tasks.")
    assert "limits.open_tasks needs a restart" in server.cli("ls").stderr


def test_a_task_that_begins_after_a_reload_cannot_call_a_removed_model(
    new_in_process, provider, repo
):
    dear = '[models.dear]\nprovider = "main"\nname = "the-dear-one"\n'
    server = new_in_process(config_for(provider) + dear).up()
    body = '{"model": "dear", "messages": [{"role": "user", "content": "Hello"}]}'
    script = f"{curl_program()} -f $OPENAI_BASE_URL/chat/completions -d '{body}' -o answer"
    script += ' -H "Authorization: Bearer $OPENAI_API_KEY"'
    server.run(script, repo)
    server.configure(config_for(provider))
    reload(server).raise_for_status()
    server.run(script, repo)
    assert [call.body["model"] == "the-dear-one" for call in provider.requests] == [True, False]
