"""Sets up the server's own log, as text or as JSON lines, with all secrets redacted."""

import json
import logging
import sys
import threading
import traceback
from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path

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
from domain.workflow_ids import task_id_in

_DEADLOCK_CODE = "TMPRL1101"


class _Formatter(logging.Formatter):
    """A formatter that redacts secrets, and labels each record with its task."""

    def __init__(self, as_json: bool, secrets: Sequence[str]) -> None:
        super().__init__()
        self._as_json = as_json
        self.secrets = secrets

    def format(self, record: logging.LogRecord) -> str:
        message = self._redact(super().format(record))
        task_id = self._redact(getattr(record, "task_id", None) or _current_task_id() or "")
        at = datetime.fromtimestamp(record.created, UTC)
        if not self._as_json:
            label = f"[{task_id}] " if task_id else ""
            return f"{at:%FT%TZ} {record.levelname} {label}{message}"
        line = {
            "time": at.isoformat(),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": message,
        }
        if task_id:
            line["task_id"] = task_id
        return json.dumps(line)

    def _redact(self, text: str) -> str:
        return redact(hide(text, self.secrets))


def set_up(config: Config) -> None:
    """Sends all of this process's logging, warnings and uncaught errors to standard error.

    The JSON format is for machines, so it also logs each change of a task's state.
    """
    as_json = config.orchestrator.log_format == "json"
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter(as_json, config.secrets))
    logging.basicConfig(handlers=[handler], level=logging.WARNING)
    logging.captureWarnings(True)
    sys.unraisablehook = _report_uncaught
    threading.excepthook = _report_uncaught
    logging.raiseExceptions = False  # a full disk would be reported on that disk
    logging.getLogger("shiftboss").setLevel(logging.INFO if as_json else logging.WARNING)
    logging.getLogger("temporalio.activity").addFilter(_without_traceback)
    logging.getLogger("temporalio.worker._workflow").addFilter(_slow_workflow_as_warning)
    forwarding = LogForwardingConfig(
        logging.getLogger("temporalio"), prepend_target_on_message=False
    )
    core_logging = LoggingConfig(
        TelemetryFilter(core_level="ERROR", other_level="ERROR"), forwarding
    )
    Runtime.set_default(
        Runtime(telemetry=TelemetryConfig(logging=core_logging), worker_heartbeat_interval=None)
    )


def mask(secrets: Sequence[str]) -> None:
    """Replaces the secrets that the log hides."""
    for handler in logging.getLogger().handlers:
        if isinstance(handler.formatter, _Formatter):
            handler.formatter.secrets = secrets


def _report_uncaught(uncaught: "sys.UnraisableHookArgs | threading.ExceptHookArgs") -> None:
    """Logs an error from a finalizer or a thread. A full disk is no bug, so it has no traceback."""
    error = uncaught.exc_value
    trace = None if error and disk.is_full_disk_error(error) else error
    logging.getLogger("shiftboss").warning("An error was passed over: %r", error, exc_info=trace)


def _current_task_id() -> str | None:
    return task_id_in(activity.info().workflow_id or "") if activity.in_activity() else None


def _without_traceback(record: logging.LogRecord) -> bool:
    """Shortens the record of a failed activity to one line.

    The activity is retried, and a lasting fault is reported in full where the retries end.
    """
    if record.exc_info:
        record.msg, record.args = "An activity will be tried again: %s", (record.exc_info[1],)
        record.exc_info = None
    return True


def _slow_workflow_as_warning(record: logging.LogRecord) -> bool:
    """Shortens the SDK's report of a deadlock to one line, which says where the code stood.

    The SDK reports one whenever a workflow task takes 2 s, as when the machine sleeps or is
    overloaded. A real deadlock shows as this warning again and again.
    """
    error = record.exc_info[1] if record.exc_info else None
    if error and _DEADLOCK_CODE in str(error):
        frames = traceback.extract_tb(error.__traceback__)
        places = " < ".join(f"{Path(frame.filename).name}:{frame.lineno}" for frame in frames[:5])
        record.msg = "A workflow task took too long, and will be tried again. It was at %s."
        record.args = (places,)
        record.exc_info = None
        record.levelno, record.levelname = logging.WARNING, "WARNING"
    return True
