"""Each kind of forge verifies and parses its own webhooks."""

import hmac
import json
from urllib.parse import urlencode

import pytest

from adapters.forges.project import Kind, Webhook
from adapters.forges.registry import KINDS, Forges
from adapters.forges.rest import RestProject
from compat.forges import open_envelope
from domain.config import Config
from domain.errors import BadInput, Unauthorized
from domain.forge.events import FeedbackEvent, IssueEvent, PushEvent

SECRET = "webhook-secret"
REPO = {"full_name": "team/app", "html_url": "https://b.example/team/app"}
ORIGIN = {"repo": "team/app", "repo_url": REPO["html_url"]}
PUSH = {"repository": REPO, "ref": "refs/heads/topic"}
ISSUE = {"repository": REPO, "action": "opened", "issue": {"number": 3}, "sender": {"login": "ann"}}


class PlainTextForge(RestProject):
    """Sends its secret in a header, and a line of text in place of JSON."""

    @classmethod
    def verify_webhook(cls, webhook, secret):
        return hmac.compare_digest(webhook.headers.get("x-plain-token", ""), secret)

    @classmethod
    def parse_webhook(cls, webhook):
        repo, branch = webhook.body.decode().split()
        return PushEvent(repo=repo, branch=branch)


class FirstReleaseKind:
    source = "older"


class FirstReleaseSubclass(Kind):
    source = "older"


def config_of(**kinds):
    forge = {"token": "forge-token", "webhook_secret": SECRET}
    forges = {
        name: forge | {"kind": kind, "url": f"https://{name}.example"}
        for name, kind in kinds.items()
    }
    return Config.model_validate({"forges": forges})


def read(webhook, **kinds):
    config = config_of(**kinds)
    return Forges(config, lambda: config).read_webhook(webhook)


def signed(event, payload, secret=SECRET):
    body = json.dumps(payload).encode()
    signature = hmac.new(secret.encode(), body, "sha256").hexdigest()
    return Webhook({"x-gitea-event": event, "x-gitea-signature": signature}, body, json.loads)


def test_a_forge_with_another_form_is_one_class_and_one_line(monkeypatch):
    monkeypatch.setitem(KINDS, "plain", PlainTextForge)
    webhook = Webhook({"x-plain-token": SECRET}, b"team/app topic", json.loads)
    assert read(webhook, a="gitea", b="plain") == ("b", PushEvent(repo="team/app", branch="topic"))
    assert read(signed("push", PUSH), a="gitea", b="plain")[0] == "a"
    with pytest.raises(Unauthorized):
        read(signed("push", PUSH), b="plain")
    with pytest.raises(Unauthorized):
        read(webhook, a="gitea")


@pytest.mark.parametrize("kind", [FirstReleaseKind, FirstReleaseKind(), FirstReleaseSubclass()])
def test_a_forge_written_for_the_first_release_gets_giteas_form(monkeypatch, kind):
    monkeypatch.setitem(KINDS, "older", kind)
    _, event = read(signed("issues", ISSUE), a="older")
    assert isinstance(event, IssueEvent)
    assert (event.issue.issue.source, event.sender, event.is_new) == ("older", "ann", True)
    with pytest.raises(Unauthorized):
        read(signed("issues", ISSUE, secret="another"), a="older")


def test_of_forges_that_share_a_secret_the_one_that_hosts_the_repo_is_the_sender():
    forge, event = read(signed("issues", ISSUE), a="gitea", b="github")
    assert (forge, event.issue.issue.source) == ("b", "github")
    assert read(signed("issues", ISSUE), a="gitea", c="github")[0] == "a"


def test_a_form_may_be_signed_by_the_json_in_it():
    original = signed("push", PUSH)
    form = urlencode({"payload": original.body}).encode()
    _, event = read(Webhook(original.headers, form, json.loads), a="gitea")
    assert event == PushEvent(**ORIGIN, branch="topic")
    forges = config_of(a="gitea").forges
    assert open_envelope(forges, original.headers, form) == (["a"], original.body)


@pytest.mark.parametrize(
    ("name", "payload", "event"),
    [
        ("ping", {}, None),
        ("issues", ISSUE | {"action": "edited"}, None),
        ("status", {"repository": REPO, "sha": "abc"}, FeedbackEvent(**ORIGIN, commit="abc")),
    ],
)
def test_only_events_that_are_of_use_are_parsed(name, payload, event):
    assert read(signed(name, payload), a="gitea") == ("a", event)


@pytest.mark.parametrize(
    ("name", "payload"), [("ping", []), ("push", {}), ("issues", PUSH), ("pull_request", PUSH)]
)
def test_a_payload_that_makes_no_sense_is_bad_input(name, payload):
    with pytest.raises(BadInput):
        read(signed(name, payload), a="gitea")
