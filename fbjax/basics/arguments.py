"""Checks of plain arguments. They import no JAX, so that reading a file need not."""

import difflib
import functools
import math
import numbers
import os
import sys
import traceback
import warnings
from collections.abc import Iterable
from types import UnionType
from typing import Any


def check_count(name: str, value: Any, most: float = math.inf, least: int = 1) -> None:
    whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not whole or not least <= value <= most:
        span = f"of at least {least}" if most == math.inf else f"from {least} to {most:,}"
        raise ValueError(f"{name} must be a whole number {span}, not {value!r}.")


def check_kind(name: str, value: object, kind: type | UnionType, wanted: str) -> None:
    if not isinstance(value, kind):
        raise ValueError(f"{name} must be {wanted}, not a {type(value).__name__}.")


def check_choice(name: str, value: object, choices: Iterable[str]) -> None:
    options = list(choices)
    if value not in options:
        near = difflib.get_close_matches(str(value), options, n=1, cutoff=0.4)
        hint = f" Did you mean {near[0]!r}?" if near else ""
        raise ValueError(f"Unknown {name} {value!r}.{hint} Choose from: {', '.join(options)}.")


def warn(message: str) -> None:
    """Give a warning that points to the user's own line."""
    files = [frame.f_code.co_filename for frame, _ in traceback.walk_stack(sys._getframe())]
    ours = (os.path.dirname(os.path.dirname(__file__)) + os.sep, functools.__file__)
    level = next((level for level, file in enumerate(files, 1) if not file.startswith(ours)), 1)
    warnings.warn(message, stacklevel=level)
