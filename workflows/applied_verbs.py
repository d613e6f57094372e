"""Recognizes the signal of a verb that the store has applied, whatever its name."""

from collections.abc import Sequence

from temporalio import workflow
from temporalio.common import RawValue

from domain.signals import is_applied


def was_applied(arguments: Sequence[RawValue]) -> bool:
    """Tells whether a dynamic handler's arguments are those of an applied verb."""
    converter = workflow.payload_converter()
    try:
        return is_applied(*converter.from_payloads([argument.payload for argument in arguments]))
    except Exception:  # anyone can send anything, and an error here would halt the workflow
        return False
