"""The thread that scores and draws beside the main one."""

import logging
import sys
import threading

import pytest

from fbjax.cli.background import background
from fbjax.kernels.loops import PROGRESS, report


def test_an_interruption_ends_the_running_job_and_drops_the_queued(caplog):
    running, finished = threading.Event(), []

    def long_job():
        running.set()
        for done in range(3000):
            report("Long", done, 3000)
            threading.Event().wait(0.01)
        finished.append("long")

    before = sys.getswitchinterval()
    with (
        caplog.at_level(logging.DEBUG, PROGRESS.name),
        pytest.raises(KeyboardInterrupt),
        background() as jobs,
    ):
        jobs.start(long_job)
        jobs.start(lambda: finished.append("queued"))
        running.wait()
        raise KeyboardInterrupt
    assert not finished
    assert not caplog.records
    assert sys.getswitchinterval() == before


def test_a_job_gives_its_result_or_its_error():
    with background() as jobs:
        good, bad = jobs.start(lambda: 3), jobs.start(lambda: int("x"))
        assert good() == 3
        with pytest.raises(ValueError, match="invalid literal"):
            bad()
