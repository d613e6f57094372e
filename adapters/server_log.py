"""The server's own log, as text or as JSON lines. No secret reaches it."""

import json
import logging
import sys
import threading
from collections.abc import Sequence
from datetime import UTC, datetime

from temporalio import activity
from temporalio.runtime import (
    LogForwardingConfig,
    LoggingConfig,
    Runtime,
    TelemetryConfig,
    TelemetryFilter,
)

from adapters import disk
from domain.config import Config
from domain.text import hide, redact
from domain.workflow_types import task_id_in


class _Format(logging.Formatter):
    def __init__(self, as_json: bool, secrets: Sequence[str]) -> None:
        super().__init__()
        self._as_json, self._secrets = as_json, secrets

    def format(self, record: logging.LogRecord) -> str:
        said = (super().format(record), getattr(record, "task_id", None) or _task_at_hand() or "")
        message, task_id = (redact(hide(text, self._secrets)) for text in said)
        at = datetime.fromtimestamp(record.created, UTC)
        if not self._as_json:
            return f"{at:%FT%TZ} {record.levelname} " + f"[{task_id}] " * bool(task_id) + message
        line = {
            "time": at.isoformat(),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": message,
        }
        return json.dumps(line | ({"task_id": task_id} if task_id else {}))


def set_up(config: Config) -> None:
    """JSON is for machines, which also get each change of a task's state."""
    as_json, handler = config.orchestrator.log_format == "json", logging.StreamHandler()
    handler.setFormatter(_Format(as_json, config.secrets))
    logging.basicConfig(handlers=[handler], level=logging.WARNING)
    logging.captureWarnings(True)
    sys.unraisablehook = threading.excepthook = _report_uncaught
    logging.raiseExceptions = False  # a full disk would be reported on that disk
    logging.getLogger("shiftboss").setLevel(logging.INFO if as_json else logging.WARNING)
    logging.getLogger("temporalio.activity").addFilter(_without_traceback)
    forwarding = LogForwardingConfig(
        logging.getLogger("temporalio"), prepend_target_on_message=False
    )
    of_the_core = LoggingConfig(
        TelemetryFilter(core_level="ERROR", other_level="ERROR"), forwarding
    )
    Runtime.set_default(
        Runtime(telemetry=TelemetryConfig(logging=of_the_core), worker_heartbeat_interval=None)
    )


def _report_uncaught(uncaught: "sys.UnraisableHookArgs | threading.ExceptHookArgs") -> None:
    """From a finalizer or a thread. A full disk is no bug, and needs no traceback."""
    error = uncaught.exc_value
    trace = None if error and disk.is_the_cause(error) else error
    logging.getLogger("shiftboss").warning("An error was passed over: %r", error, exc_info=trace)


def _task_at_hand() -> str | None:
    return task_id_in(activity.info().workflow_id or "") if activity.in_activity() else None


def _without_traceback(record: logging.LogRecord) -> bool:
    """An activity that fails is tried again, and a lasting fault is reported where it is given up."""
    if record.exc_info:
        record.msg, record.args = "An activity will be tried again: %s", (record.exc_info[1],)
        record.exc_info = None
    return True
