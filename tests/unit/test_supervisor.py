"""The supervisor by itself."""

import os
import signal
from dataclasses import replace
from types import SimpleNamespace

import pytest

from adapters.supervisor import limits
from adapters.supervisor.job import Job, Launch
from adapters.supervisor.program import Log
from tests.support.waiting import eventually


def launch(tmp_path, script):
    return Launch(
        ["/bin/sh", "-c", script],
        {"PATH": os.defpath},
        tmp_path,
        tmp_path / "log",
        10_000,
        100,
        timeout=60,
    )


async def test_a_job_is_started_once_however_often_it_is_asked(tmp_path):
    for _ in range(3):
        job = Job(tmp_path / "job")
        job.start(launch(tmp_path, "echo ran; exit 7"))
        job.start(launch(tmp_path, "echo ran; exit 7"))
        assert (await job.wait()).code == 7
    assert (tmp_path / "log").read_text() == "ran\n"


async def test_a_signal_sent_before_the_supervisor_is_up_still_arrives(tmp_path):
    job = Job(tmp_path / "job")
    job.start(launch(tmp_path, "sleep 999"))
    job.signal(signal.SIGTERM)
    end = await job.wait()
    assert (end.code, end.signalled, end.timed_out) == (128 + signal.SIGTERM, True, False)


async def test_a_job_outlives_its_timeout_until_its_extension_is_taken_back(tmp_path):
    job = Job(tmp_path / "job")
    job.folder.mkdir()
    job.extend(999)
    job.start(replace(launch(tmp_path, "sleep 0.2; touch alive; sleep 999"), timeout=0.01))
    eventually((tmp_path / "alive").exists)
    job.extend(0.1)
    assert (await job.wait()).timed_out


@pytest.mark.parametrize("size", [0, 69, 70, 99, 100, 101, 130, 131, 1000])
@pytest.mark.parametrize("piece", [1, 7, 1000])
def test_a_log_keeps_all_up_to_its_limit_and_then_head_and_tail(tmp_path, size, piece):
    output = os.urandom(size)
    log = Log(str(tmp_path / "log"), room=100, tail_size=30, ring_path=str(tmp_path / "ring"))
    for start in range(0, size, piece):
        log.write(output[start : start + piece])
    log.close()
    gap = b"\n[shiftboss] %d bytes left out here (limits.log_bytes)\n" % (size - 100)
    assert (tmp_path / "log").read_bytes() == (
        output if size <= 100 else output[:70] + gap + output[-30:]
    )


def test_an_idle_tree_is_measured_seldom_unless_it_has_a_limit(monkeypatch):
    resident = 1 << 20
    monkeypatch.setattr(limits, "time", SimpleNamespace(monotonic=lambda: 0))
    monkeypatch.setattr(limits, "own_descendants", set)
    monkeypatch.setattr(limits.usage, "resident_bytes", lambda _: resident)
    monkeypatch.setattr(limits.Cgroup, "create", lambda *_: None)

    def pause_after(watch, looks):
        for _ in range(looks):
            watch.look()
        return watch.next_look

    assert pause_after(limits.LimitWatch(limits.Limits(memory_mb=9)), 20) == 0.1
    watch = limits.LimitWatch(limits.Limits())
    assert pause_after(watch, 20) == 20
    watch.note_activity()
    assert (watch.next_look, pause_after(watch, 20)) == (1, 20)
    resident *= 2
    assert pause_after(watch, 1) == 2
