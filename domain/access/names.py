"""The names of those who own work and appear in the audit trail, and which names are reserved."""

from domain.values import Value

ADMIN = "admin"  # whoever has the config's `api_key`
TEMPORAL = "temporal"  # whoever sent a signal to a workflow
UNKNOWN = "unknown"  # whoever failed to sign in
# No person can have these names, nor one with a slash, such as `schedule/nightly`.
RESERVED = (ADMIN, TEMPORAL, UNKNOWN, "operator", "shiftboss", "agent", "member")


class Author(Value):
    """Whoever asks for work."""

    name: str = ADMIN
    is_developer: bool = False  # a developer cannot set a repo's checks or its environment


THE_ADMIN = Author()


def is_free_for_a_person(name: str) -> bool:
    """Tells whether a name could not be taken for one of Shiftboss's own."""
    return name.lower() not in RESERVED and "/" not in name
