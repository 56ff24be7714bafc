"""A second thread, whose work fills the main thread's waits for the compiler and its kernels."""

import contextlib
import logging
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from typing import TypeVar

Result = TypeVar("Result")

_NAME = "fbjax-background"
# After each kernel, the main thread waits this long for Python's lock. The default is 5 ms.
_SWITCH_SECONDS = 0.0003


class Background(logging.Filter):
    """Jobs run one after another. One shows its progress only while it is waited for."""

    def __init__(self) -> None:
        super().__init__()
        self.pool = ThreadPoolExecutor(1, _NAME)
        self.awaited = self.stopped = False

    def start(self, job: Callable[[], Result]) -> Callable[[], Result]:
        """Queue a job, and return a function that waits for its result."""
        future = self.pool.submit(job)
        return lambda: self._wait_for(future)

    def _wait_for(self, future: Future[Result]) -> Result:
        self.awaited = True
        try:
            return future.result()
        finally:
            self.awaited = False

    def filter(self, record: logging.LogRecord) -> bool:
        if not threading.current_thread().name.startswith(_NAME):
            return True
        if self.stopped:
            raise CancelledError
        return self.awaited


@contextlib.contextmanager
def background() -> Iterator[Background]:
    """On leaving, as by Ctrl-C, a job that still runs ends at its next report of progress."""
    jobs, progress = Background(), logging.getLogger("fbjax.progress")
    switch_seconds = sys.getswitchinterval()
    progress.addFilter(jobs)
    sys.setswitchinterval(_SWITCH_SECONDS)
    try:
        yield jobs
    finally:
        jobs.stopped = True
        jobs.pool.shutdown(cancel_futures=True)
        sys.setswitchinterval(switch_seconds)
        progress.removeFilter(jobs)
