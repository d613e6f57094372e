"""Attachments: from a request to the agent's folder, and to its model."""

import base64
import json

import pytest

from tests.support.attachments import PNG, attached
from tests.support.provider import in_turn, results
from tests.support.repos import CHECK, FIX
from tests.support.tools import curl_program

SHOW = 'cd "$SHIFTBOSS_ATTACHMENTS"; grep -r "" . | sort'


def test_every_attempt_finds_them_and_none_is_committed(stack, repo, tmp_path):
    name = "a log, é\u202f$(x).txt"
    (tmp_path / name).write_text("the clue")
    script = f"""({SHOW}); echo "$SHIFTBOSS_NOTICE"; rm -r "$SHIFTBOSS_ATTACHMENTS"
        touch other; [ "$SHIFTBOSS_ATTEMPT" = 1 ] || {FIX}"""
    options = ["--agent", "shell", "--check", CHECK, "--attach", tmp_path / name, "--json"]
    task = json.loads(stack.cli("run", *options, script, cwd=repo.path).stdout)
    assert stack.log(task).count(f"./{name}:the clue") == 2
    assert f"$SHIFTBOSS_ATTACHMENTS. Do not commit them: {name}" in stack.log(task)
    assert task["receipt"]["files"] == ["answer.py", "other"]
    assert [(one["name"], one["size"]) for one in task["attachments"]] == [(name, 8)]


def test_batches_and_races_hand_them_to_each_task(stack, repo):
    task = {"prompt": SHOW, "repo": str(repo)}
    own = task | {"agent": "shell", "attachments": attached(a=b"own", c=b"same")}
    shared = {"attachments": attached(a=b"shared", b=b"same")}
    control = f"{stack.url}/control/v1"
    batch = {"tasks": {"one": task | {"agent": "shell"}, "two": own}} | shared
    race = task | shared | {"agents": ["shell"], "copies": 2}
    ids = [
        name
        for route, body in (("batches", batch), ("races", race))
        for name in stack.http.post(f"{control}/{route}", json=body).json()["tasks"]
    ]
    logs = [stack.log(stack.finish({"id": name})).split() for name in ids]
    assert logs.pop(1) == ["./a:own", "./b:same", "./c:same"]
    assert logs == [["./a:shared", "./b:same"]] * 3


@pytest.mark.parametrize(
    ("files", "reason"),
    [
        *[([(name, "")], "no folder") for name in ("../a", "/a", "a/b", "..", "a\\b")],
        ([("a\nb", "")], "one line"),
        ([("é" * 128, "")], "255 bytes"),
        ([("a", ""), ("A", "")], "twice"),
        ([("a", "not base64!")], "not valid base64"),
        ([("a", "é")], "not valid base64"),
    ],
)
def test_a_bad_attachment_is_refused(stack, repo, files, reason):
    response = stack.post(":", repo, attachments=[{"name": n, "base64": b} for n, b in files])
    assert (response.status_code, reason in response.text) == (422, True), response.text


def test_they_have_a_limit_of_their_own_beside_that_of_the_json(new_in_process, repo):
    stack = new_in_process("limits = { json_body_bytes = 2000, attachment_bytes = 9000 }").up()
    wrapped = [{"name": "a", "base64": base64.encodebytes(bytes(9000)).decode()}]
    task = stack.run('wc -c < "$SHIFTBOSS_ATTACHMENTS/a"', repo, attachments=wrapped)
    assert stack.log(task).strip() == "9000"
    for prompt, sizes, limit in (
        (":", (4500, 4501), "attachment_bytes"),
        (":", (50_000, 0), "attachment_bytes"),
        (":" * 2000, (1, 1), "json_body_bytes"),
    ):
        files = attached(a=bytes(sizes[0]), b=bytes(sizes[1]))
        response = stack.post(prompt, repo, attachments=files)
        assert (response.status_code, f"limits.{limit}" in response.text) == (413, True)


def test_an_agent_can_fetch_them_with_its_token(stack, repo):
    curl = f'{curl_program()} -s -H "X-API-Key: $MINION_API_TOKEN"'
    fetch = f'{curl} "$MINION_API_BASE_URL"agent/attachments'
    script = f"{fetch}/a%20b; {fetch}/other"
    log = stack.log(stack.run(script, repo, attachments=attached(**{"a b": b"bytes"})))
    assert log.startswith("bytes")
    assert "no attachment `other`" in log


def test_coder_sees_images_and_reads_the_other_files(stack, provider, repo):
    read = ("read", {"path": "$SHIFTBOSS_ATTACHMENTS/spec.png"})
    provider.script = in_turn(lambda call: call.say("", read))
    files = attached(shot=PNG, **{"spec.png": b"only text"})
    assert stack.run("Look", repo, agent="coder", attachments=files)["error"] is None
    last = provider.requests[-1]
    assert last.text.count(";base64,") == 1
    assert f"data:image/png;base64,{files[0]['base64']}" in last.text
    assert results(last) == ["1\tonly text"]


@pytest.mark.parametrize(
    ("agent", "status", "message", "refusals"),
    [
        ("worker-on-deepseek", 404, "No endpoints found that support image input", 1),
        ("worker-on-claude", 400, "Could not process image", 2),
        ("worker-on-gpt", 400, "This model does not support image inputs.", 1),
    ],
)
def test_a_model_that_refuses_an_image_goes_on_without(
    stack, provider, repo, agent, status, message, refusals
):
    files = attached(shot=PNG)
    work = in_turn("touch done")

    def model(call):
        if files[0]["base64"] in call.text:
            return call.answer(status, {"error": {"message": message}})
        return work(call)

    provider.script = model
    task = stack.run("Look", repo, agent=agent, attachments=files)
    assert (task["error"], len(provider.requests)) == (None, 2 + refusals)
    assert "An image is left out" in provider.requests[-1].text
