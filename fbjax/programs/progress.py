"""Showing a long solve: to the package's logger, and after a moment as a bar on a terminal."""

import contextlib
import sys
import threading
from collections.abc import Callable, Iterator

from fbjax.kernels.driver import PROGRESS, report

_PATIENCE = 2.0  # seconds before a bar appears


@contextlib.contextmanager
def progress(task: str, total: int | None = None) -> Iterator[Callable[[int], None]]:
    """Yield a function to call with the steps done. With no `total`, the bar only shows time."""
    if PROGRESS.handlers or not (sys.stderr and sys.stderr.isatty()):
        yield lambda done: report(task, done, total or 0)
        return
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn

    columns = [task, BarColumn(), *[MofNCompleteColumn()] * bool(total), TimeElapsedColumn()]
    bar = Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False)  # type: ignore[arg-type]
    row, timer = bar.add_task(task, total=total), threading.Timer(_PATIENCE, bar.start)

    def show(done: int) -> None:
        report(task, done, total or 0)
        bar.update(row, completed=done)

    timer.start()
    try:
        yield show
    finally:
        timer.cancel()
        timer.join()
        bar.stop()
