"""Timing and reporting shared by the benchmarks."""

import os
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax


class Timed(NamedTuple):
    result: Any
    cold: float
    warm: float


def once(function: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return result, time.perf_counter() - start


def timed(function: Callable[[], Any], repeats: int = 3) -> Timed:
    """The first call, which compiles, and the fastest of `repeats` later ones."""
    result, cold = once(function)
    return Timed(result, cold, min(once(function)[1] for _ in range(repeats)))


def in_fresh_process(code: str) -> tuple[str, float, float]:
    """A program's output, wall seconds and peak memory in GB."""
    # The high-water mark in /proc starts afresh at exec; `ru_maxrss` would inherit this process's.
    report = "\nprint(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    start = time.perf_counter()
    run = subprocess.run(
        [sys.executable, "-c", code + report], stdout=subprocess.PIPE, text=True, check=True
    )
    *output, peak = run.stdout.strip().splitlines()
    return "\n".join(output), time.perf_counter() - start, int(peak) * 1024 / 1e9


def header(*columns: str) -> None:
    print(f"\nJAX {jax.__version__} on {jax.devices()[0].device_kind}, {os.cpu_count()} cores\n")
    row(*columns)
    row(*["---"] * len(columns))


def row(*cells: Any) -> None:
    texts = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells)
    print(f"| {' | '.join(texts)} |", flush=True)
