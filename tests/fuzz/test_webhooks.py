"""A webhook's signature and payload, which anyone who can reach the server may send."""

import hmac
import json
from urllib.parse import urlencode

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from adapters.forges.project import Webhook
from adapters.forges.registry import Forges
from api.bodies import parse_json
from domain.config import Config
from domain.errors import BadInput, Unauthorized
from domain.forge.events import IssueEvent
from tests.fuzz.inputs import cases, damaged_bytes, damaged_json, texts

SECRET = "webhook-secret"
FORGE = {"token": "forge-token", "webhook_secret": SECRET}
CONFIG = Config.model_validate(
    {
        "forges": {
            kind: FORGE | {"kind": kind, "url": f"https://{kind}.example"}
            for kind in ("gitea", "github")
        }
    }
)
REPO = {"full_name": "team/app", "html_url": "https://github.example/team/app"}
USER = {"login": "ann"}
ORIGIN = {"repository": REPO, "sender": USER}
TIME = "2030-01-02T03:04:05Z"
TOPIC = {"number": 3, "title": "Fix", "body": "It", "user": USER, "html_url": "https://a.example"}
ISSUE = TOPIC | {"labels": [{"name": "shiftboss"}], "updated_at": TIME, "closed_at": TIME}
END = {"ref": "topic", "label": "topic", "sha": "a1", "repo": REPO}
PULL = TOPIC | {"head": END, "base": dict(END), "merged_at": TIME, "merge_commit_sha": "b2"}
PAYLOADS = {
    "push": ORIGIN | {"ref": "refs/heads/topic"},
    "issues": ORIGIN | {"action": "closed", "issue": ISSUE},
    "issue_comment": ORIGIN | {"issue": {"number": 3}, "comment": {"id": 1, "body": "/shiftboss"}},
    "pull_request": ORIGIN | {"action": "closed", "pull_request": PULL},
    "pull_request_review": ORIGIN | {"action": "submitted", "pull_request": PULL},
    "status": ORIGIN | {"sha": "a1"},
    "check_run": ORIGIN | {"check_run": {"head_sha": "a1"}},
    "workflow_run": ORIGIN | {"workflow_run": {"head_sha": "a1"}},
}


def encoded(payload):
    return json.dumps(payload).encode()


def signature_of(body):
    return hmac.new(SECRET.encode(), body, "sha256").hexdigest()


def read(name, body, signature):
    headers = {"x-github-event": name, "x-hub-signature-256": f"sha256={signature}"}
    webhook = Webhook(headers, body, lambda text: parse_json(text, CONFIG.limits))
    _, event = Forges(CONFIG, lambda: CONFIG).read_webhook(webhook)
    return event


def as_form(body):
    return urlencode({"payload": body}).encode()


def damaged_deliveries(name):
    payloads = st.just(PAYLOADS[name])
    bodies = damaged_json(payloads).map(encoded) | damaged_bytes(payloads.map(encoded))
    return st.tuples(st.just(name), bodies | bodies.map(as_form))


def with_changes(name, **changes):
    return name, encoded(PAYLOADS[name] | changes)


def strings_in(value):
    """Yields every string in an event, however deep."""
    if isinstance(value, str):
        yield value
    elif isinstance(value, tuple | list):
        for item in value:
            yield from strings_in(item)
    elif hasattr(value, "__dict__"):
        yield from strings_in(tuple(vars(value).values()))


@pytest.mark.parametrize("name", PAYLOADS)
def test_each_sample_gives_an_event_before_it_is_damaged(name):
    body = encoded(PAYLOADS[name])
    assert {"team/app", "ann"} <= set(strings_in(read(name, body, signature_of(body))))


@cases(30)
@given(texts, texts, st.booleans())
def test_an_issues_text_arrives_unchanged_as_json_and_as_a_form(title, text, ensure_ascii):
    title, text = title.replace("\0", ""), text.replace("\0", "")
    payload = PAYLOADS["issues"] | {"issue": ISSUE | {"title": title, "body": text}}
    body = json.dumps(payload, ensure_ascii=ensure_ascii).encode()
    form = as_form(body)
    for sent, signed in ((body, body), (form, form), (form, body)):
        issue = read("issues", sent, signature_of(signed)).issue
        assert (issue.title, issue.body) == (title, text)


@cases(40)
@given(damaged_bytes(st.just(encoded(PAYLOADS["push"]))), st.booleans(), texts)
def test_a_changed_body_or_signature_is_refused(changed, is_form, signature):
    body = encoded(PAYLOADS["push"])
    with pytest.raises(Unauthorized):
        read("push", body, signature)
    if changed != body:
        with pytest.raises(Unauthorized):
            read("push", as_form(changed) if is_form else changed, signature_of(body))


@cases(150)
@given(st.one_of(*map(damaged_deliveries, PAYLOADS)))
@example(with_changes("push", ref="refs/heads/a\0b"))
@example(with_changes("push", sender={"login": "\ud83d"}))
@example(with_changes("issues", issue=ISSUE | {"closed_at": "2030-01-02T03:04:05"}))
def test_a_damaged_payload_gives_an_event_that_can_be_stored_or_is_bad_input(delivery):
    name, body = delivery
    try:
        event = read(name, body, signature_of(body))
    except BadInput:
        return
    assert b"\0" not in "".join(strings_in(event)).encode()
    if isinstance(event, IssueEvent):  # its times are compared with ours, which have a zone
        times = (event.issue.updated_at, event.issue.closed_at)
        assert all(time.tzinfo for time in times if time)
