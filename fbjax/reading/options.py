"""How to read a table, where the file does not settle it."""

import dataclasses
import functools
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fbjax.basics.arguments import check_choice, check_count

PERIODS = ("year", "quarter", "month", "week", "day")
FREQUENCIES = dict(zip((*PERIODS, "hour"), "YQMWDh", strict=True))  # as pandas writes them
_LINES = re.compile(r"(?:\d+(?:-\d*)?,?)+")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Dialect:
    """How the file is written. None means that it is detected."""

    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: bool | None = None
    day_first: bool | None = None
    sheet: str | None = None
    skip: int | str | None = None
    missing: float | str | Sequence[float | str] | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ',', not {self.decimal!r}.")
        if self.delimiter in ("\\t", "tab"):
            object.__setattr__(self, "delimiter", "\t")
        if self.delimiter is not None and (len(self.delimiter) != 1 or self.delimiter in '"\r\n'):
            raise ValueError(f"delimiter must be one character or 'tab', not {self.delimiter!r}.")
        if self.skip and not _LINES.fullmatch(str(self.skip).replace(" ", "")):
            raise ValueError(
                f"skip takes a number of lines, or lines such as '1-3,80-', not {self.skip!r}."
            )

    @functools.cached_property
    def _skipped(self) -> list[tuple[int, float]]:
        if (text := str(self.skip or 0).replace(" ", "")).isdecimal():
            return [(1, int(text))]
        spans = re.findall(r"(\d+)(-?)(\d*)", text)
        return [(int(a), float(b or ("inf" if dash else a))) for a, dash, b in spans]

    def skips(self, line: int) -> bool:
        return any(first <= line <= last for first, last in self._skipped)

    @property
    def codes(self) -> list[Any]:
        return [] if self.missing is None else np.ravel(np.array(self.missing, object)).tolist()

    def blank_codes(self, values: np.ndarray) -> None:
        """Put NaN, in place, where a value is one of the codes."""
        for code in (str(code).replace(",", ".") for code in self.codes):
            if re.fullmatch(r"[+-]?\d+\.?\d*(?:e[+-]?\d+)?", code):
                values[np.isclose(values, float(code), rtol=1e-7, atol=0)] = np.nan


@dataclasses.dataclass(frozen=True, kw_only=True)
class Layout:
    """What the columns mean. Each is given by its name or its position from 1."""

    columns: Sequence[str | int] | None = None
    label: str | int | None = None
    stage: str | int | None = None
    weight: str | int | None = None
    period: str | None = None
    window: int | None = None
    step: int | None = None
    by: Sequence[str | int] | None = None
    every: str | int | None = None
    aggregate: str | None = None
    stamps: str | None = None

    def __post_init__(self) -> None:
        if sum(option is not None for option in (self.stage, self.period, self.window)) > 1:
            raise ValueError("Give at most one of stage, period and window.")
        if self.period is not None:
            check_choice("period", self.period, PERIODS)
        if self.window is not None:
            check_count("window", self.window)
        if self.step is not None:
            check_count("step", self.step)
            if self.window is None:
                raise ValueError("step is the distance between windows. Give --window too.")
        for name in ("columns", "by"):
            if isinstance(getattr(self, name), str | int):
                object.__setattr__(self, name, [getattr(self, name)])
        if str(self.every).isdecimal():
            object.__setattr__(self, "every", int(str(self.every)))
            check_count("every", self.every)
        elif self.every is not None:
            check_choice("unit for every", self.every, FREQUENCIES)
        if self.aggregate is not None:
            check_choice("aggregate", self.aggregate, ["mean", "sum"])
            if self.every is None:
                raise ValueError("aggregate says how stages are joined. Give --every too.")
        if self.stamps is not None:
            check_choice("stamps", self.stamps, ["start", "end"])


def read_options(options: Mapping[str, Any], *groups: type) -> list[Any]:
    """Build each of these dataclasses from the options that are its fields."""
    owner = {field.name: group for group in groups for field in dataclasses.fields(group)}
    for name in options:
        check_choice("option", name, owner)
    return [group(**{k: v for k, v in options.items() if owner[k] is group}) for group in groups]
