"""What all commands print, and how they set JAX up."""

import contextlib
import logging
import os
import re
import sys
import time
from collections.abc import Iterable, Iterator, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any, cast

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn

import fbjax as fb

SECONDS_BETWEEN_LINES = 5
_DAMAGED_ENTRY = re.compile(r"Error reading persistent compilation cache entry for '(\w+)'")


def start_jax() -> None:
    """Compute in float64, but on a TPU in float32, and cache compiled code.

    JAX's own variables override both.
    """
    # These emitters compile in two thirds of the time. Other versions may not know the flag.
    if metadata.version("jaxlib").startswith("0.10."):
        os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")
    # Recording each operation's Python stack takes time, and no command shows it.
    os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
    import jax

    if "JAX_ENABLE_X64" not in os.environ:
        jax.config.update("jax_enable_x64", jax.default_backend() != "tpu")
    if jax.config.values["jax_compilation_cache_dir"] is None:
        with contextlib.suppress(OSError, RuntimeError):  # without a home, only speed is lost
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "fbjax"
            folder.mkdir(parents=True, exist_ok=True, mode=0o700)
            jax.config.update("jax_compilation_cache_dir", str(folder))
    # By default JAX keeps only what took a second to compile, which is almost none of the kernels.
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def show_warning(message: object, *_: object, **__: object) -> None:
    if damaged := _DAMAGED_ENTRY.match(str(message)):
        _forget_compiled(damaged[1])
    else:
        print(f"Warning: {message}", file=sys.stderr)


def _forget_compiled(kernel: str) -> None:
    """Delete a damaged cache entry, since JAX stores a new one only where there is no file."""
    import jax

    for entry in Path(jax.config.values["jax_compilation_cache_dir"]).glob(f"{kernel}-*-cache"):
        with contextlib.suppress(OSError):
            entry.unlink()


class Bar(logging.Handler):
    """A command's progress. A terminal gets a bar for the steps, and one for the current tiles.

    Elsewhere it prints a line for each step, and one every few seconds within it.
    """

    def __init__(self, progress: Progress, total: int) -> None:
        super().__init__()
        self._progress, self._task = progress, progress.add_task("Starting", total=total)
        self._tiles = progress.add_task("", visible=False)
        self._started, self._printed = 0, time.monotonic()

    def step(self, description: str) -> None:
        self._progress.update(self._task, description=description, completed=self._started)
        self._progress.update(self._tiles, visible=False)
        self._started += 1
        if self._progress.disable:
            self._print(f"{description}...")

    def count(self, done: int, total: int) -> None:
        self._progress.update(self._task, description="Cases", completed=done, total=total)
        if self._progress.disable and 20 * done // total >= self._started:
            self._started = 20 * done // total + 1
            self._print(f"{done:,} of {total:,} cases")

    def emit(self, record: logging.LogRecord) -> None:
        task, done, total = cast(tuple[str, int, int], record.args)
        shown: dict[str, Any] = {"description": f"  {task}", "completed": done, "total": total}
        if done == 0:
            self._progress.reset(self._tiles, **shown)
        self._progress.update(self._tiles, visible=True, **shown)
        if self._progress.disable and time.monotonic() > self._printed + SECONDS_BETWEEN_LINES:
            self._print(f"  {record.getMessage()}")

    def _print(self, line: str) -> None:
        self._printed = time.monotonic()
        print(line, file=sys.stderr)


@contextlib.contextmanager
def progress_bar(total: int) -> Iterator[Bar]:
    console = Console(stderr=True)
    columns = ("{task.description}", BarColumn(), MofNCompleteColumn(), TimeElapsedColumn())
    shown: Any = {"transient": True, "disable": not console.is_terminal}
    with Progress(*columns, console=console, redirect_stdout=sys.stdout.isatty(), **shown) as bars:
        bar, logger = Bar(bars, total), logging.getLogger("fbjax.progress")
        level = logger.level
        logger.setLevel(logging.DEBUG)
        logger.addHandler(bar)
        try:
            yield bar
        finally:
            logger.removeHandler(bar)
            logger.setLevel(level)


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    lines = [list(header), *([str(cell) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    print()
    for line in lines:
        print("  ".join(map(str.ljust, line, widths)).rstrip())
    print()


def print_branching(tree: "fb.Tree") -> None:
    factors = tree.topology.branching
    stages = (f"{min(c)} to {max(c)}" if isinstance(c, list) else str(c) for c in factors)
    print(f"Branching: {', '.join(stages)}.")


def print_fidelity(report: "fb.Fidelity", method: str, scale: str | None) -> None:
    from fbjax.reports.fidelity import remedies, summary

    matched = None if method == "matched" else "--method matched"
    print(*summary(report), *remedies(report, matched, None if scale else "--scale std"), sep="\n")


def with_error(result: "fb.Distance | fb.inventory.Evaluation") -> str:
    from fbjax.distances.result import supported_digits

    if not 0 < result.stderr < float("inf"):
        return f"{float(result.value):.6g}"
    return " ± ".join(supported_digits(float(result.value), float(result.stderr)))
