"""Checks a webhook's signature, and reads what it says."""

import hmac
from collections.abc import Mapping
from urllib.parse import parse_qs

from pydantic import BaseModel

from adapters.forges.payloads import Repository, Sha, User, WireComment, WireIssue, WirePull
from domain.config import Forge
from domain.errors import Unauthorized

_SIGNATURES = ("x-forgejo-signature", "x-gitea-signature", "x-hub-signature-256")
_EVENTS = ("x-forgejo-event", "x-gitea-event", "x-github-event")


class _Run(BaseModel):
    head_sha: Sha = ""


class Delivery(BaseModel):
    action: str = ""
    repository: Repository
    sender: User | None = None
    issue: WireIssue | None = None
    pull_request: WirePull | None = None
    comment: WireComment | None = None
    ref: str = ""
    sha: Sha = ""
    check_run: _Run = _Run()
    workflow_run: _Run | None = None

    @property
    def tested_commit(self) -> str:
        """The commit that an event of CI is about."""
        return self.sha or (self.workflow_run or self.check_run).head_sha


def event_of(headers: Mapping[str, str]) -> str:
    return next((headers[name].lower() for name in _EVENTS if name in headers), "")


def open_envelope(
    forges: Mapping[str, Forge], headers: Mapping[str, str], raw: bytes
) -> tuple[list[str], bytes]:
    """The forges whose secret signed it, and its JSON. Of a form, Gitea signs the JSON and GitHub the whole."""
    payload = (
        parse_qs(raw.decode("latin-1"), encoding="latin-1")
        .get("payload", [""])[0]
        .encode("latin-1")
        if raw.startswith(b"payload=")
        else raw
    )
    offers = [
        headers[name].strip().lower().removeprefix("sha256=").encode()
        for name in _SIGNATURES
        if name in headers
    ]

    def signed(secret: str) -> bool:
        digests = [
            hmac.new(secret.encode(), text, "sha256").hexdigest().encode()
            for text in {raw, payload}
        ]
        return any(hmac.compare_digest(offer, digest) for offer in offers for digest in digests)

    if signers := [
        name
        for name, forge in forges.items()
        if forge.webhook_secret and signed(forge.webhook_secret)
    ]:
        return signers, payload
    raise Unauthorized("The signature is missing, or fits no forge's `webhook_secret`.")
