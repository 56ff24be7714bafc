"""Noticing a code for a missing value that was read as a number."""

import numpy as np
from numpy.typing import NDArray

from fbjax.basics.arguments import warn

_NINES = [9.99, 99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999]
_CODES = np.array([*(-nines for nines in _NINES), *_NINES[1:], -32768, -8888, -7777])


def _likely_code(values: NDArray[np.floating]) -> float | None:
    """A usual code that is a variable's least or greatest value, far from the rest."""
    for variable in np.moveaxis(values, -1, 0):
        for end in (np.fmin.reduce(variable, None), np.fmax.reduce(variable, None)):
            if not np.isclose(end, _CODES, rtol=1e-7, atol=0).any():
                continue
            rest = variable[(variable != end) & ~np.isnan(variable)]
            if len(rest) and (abs(rest - end).min() > np.ptp(rest) or end < -90 < 0 <= rest.min()):
                return float(end)
    return None


def warn_of_code(values: NDArray[np.floating]) -> None:
    if (code := _likely_code(values)) is not None:
        warn(
            f"{code:g} was read as a value, but looks like a code for a missing one. If it is, "
            f"pass --missing={code:g}."
        )
