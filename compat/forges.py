"""Released names about forges that Shiftboss itself does not use."""

from collections.abc import Mapping
from typing import TypeVar

from adapters.forges.webhooks import is_signed, json_in
from domain.config import Forge
from domain.errors import Unauthorized
from domain.forge.model import Comment, Review

Said = TypeVar("Said", Comment, Review)


def open_envelope(
    forges: Mapping[str, Forge], headers: Mapping[str, str], raw: bytes
) -> tuple[list[str], bytes]:
    """Returns the forges whose secret signed a Gitea or GitHub webhook, and the webhook's JSON."""
    signers = [
        name
        for name, forge in forges.items()
        if forge.webhook_secret and is_signed(headers, raw, forge.webhook_secret)
    ]
    if not signers:
        raise Unauthorized("The signature is missing, or fits no forge's `webhook_secret`.")
    return signers, json_in(raw)
