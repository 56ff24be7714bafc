"""Wide tables whose columns may not be stages. Each error names the option that settles it."""

import re

import numpy as np
import pandas as pd

from fbjax.reading import titles
from fbjax.reading.options import Layout
from fbjax.reading.shapes.stacks import stacking_advice
from fbjax.reading.tables.table import Table
from fbjax.reading.titles import some

_TIME = re.compile(rf"\d+|(?<![a-z])(?:{'|'.join(titles.CALENDAR)})(?![a-z])")
_PRESENT = re.compile(r"start|today|now|initial|current|base|spot|first|last|value|t")
_JUDGED_TITLES = 2000
_JUDGED_ROWS = 1000


def check_stages(table: Table, layout: Layout, label: int | None, values: list[int]) -> None:
    if layout.columns is None:
        forms = [_TIME.sub("#", table.folded[i]) for i in values[:_JUDGED_TITLES] if table.header]
        _check_one_block(table, values, forms)
        if layout.label != "none":
            _check_first_stage(table, label, values, forms)


def span_of(table: Table, columns: list[int]) -> str:
    """Write columns as --columns takes them: by position, unless titles are such numbers too."""
    names = [str(table.position(i)) for i in columns]
    names = list(map(table.title, columns)) if table.named(*names) else names
    if len(columns) > 1 and columns == list(range(columns[0], columns[-1] + 1)):
        return f"{names[0]}-{names[-1]}"
    return ",".join(names)


def _check_one_block(table: Table, values: list[int], forms: list[str]) -> None:
    """Refuse two forms of title that count the same times, as W0, W1 and Scaled 0, Scaled 1."""
    blocks: dict[str, dict[tuple[str, ...], int]] = {}
    for i, form in zip(values, forms, strict=False) if len(set(forms)) > 1 else []:
        times = tuple(time.lstrip("0") for time in _TIME.findall(table.folded[i]))
        blocks.setdefault(form, {})[times] = i
    halves = re.compile(r"#[ :#]*[ap]m?")  # of a day
    counted = [own for form, own in blocks.items() if len(own) > 1 and not halves.fullmatch(form)]
    for other in counted[1:]:
        if len(counted[0].keys() & other.keys()) > 1:
            ours, theirs = list(counted[0].values()), list(other.values())
            raise ValueError(
                f"{table.name}: the columns {some(map(table.title, theirs))} count the same times "
                f"as {some(map(table.title, ours))}, so they are not later stages. Pick the "
                f"stages, as with --columns {span_of(table, ours)}."
            )


def _check_first_stage(
    table: Table, label: int | None, values: list[int], forms: list[str]
) -> None:
    """Refuse leading whole numbers whose title or size is unlike the others', as likely names."""
    if len(values) < 3 or len(table.cells) < 2:
        return
    top = table.part(np.arange(min(len(table.cells), _JUDGED_ROWS)))
    typical = np.nanmax(abs(top.numbers(values[len(values) // 2 :][:8])), initial=1)

    def names_rows(place: int) -> bool:
        numbers = top.numbers([values[place]])[:, 0]
        if (numbers % 1).any() or numbers.min() < 0 or np.ptp(numbers) == 0:
            return False
        odd = forms and "#" not in forms[place] and "#" in forms[-1] and "#" in forms[-2]
        return (odd and not _PRESENT.fullmatch(forms[place])) or numbers.min() > 100 * typical

    if count := next((place for place in range(len(values) - 1) if not names_rows(place)), 0):
        first, rest = values[0], f"--columns {span_of(table, values[count:])}"
        rest = f"--label {table.position(first)} {rest}" if label is None else rest
        advice = two_key_advice(table, first) or f"If it is, pass {rest}."
        raise ValueError(
            f"{table.name}: column {table.title(first)} ({some(table.text(first, 3))}, ...) looks "
            f"like identifiers, and not like a stage. {advice} "
            f"If it is a stage, pass --columns {span_of(table, values)}."
        )


def two_key_advice(table: Table, first: int) -> str | None:
    """Advice where two leading columns name a series and its path, such as a station and a year."""
    if first + 2 >= table.width:
        return None
    pair = {i: table.text(i) for i in (first, first + 1)}
    if any(text.is_unique or not text.str.isdecimal().all() for text in pair.values()):
        return None
    years = pd.to_numeric(pair[first]).between(1800, 2200).all()
    path = first if years else first + 1
    others = [i for i in range(table.width) if i not in pair]
    advice = stacking_advice(table, pair[path], [path, *others])
    return advice and f"{advice[:-1]} --label {table.position(path)}."
