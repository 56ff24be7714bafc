"""The average value-at-risk, and what it does to probabilities."""

import dataclasses
import numbers
from collections.abc import Callable

import numpy as np

from fbjax.basics.types import Floats

# At a weight of 1, decisions outside the tail would be arbitrary. The mean keeps this share.
TIE_BREAK = 1e-6


@dataclasses.dataclass(frozen=True)
class AVaR:
    """(1 − weight) × the mean cost + weight × the mean of its worst share `tail`.

    This is the average value-at-risk of the paper's problem (1), also called CVaR.

    Attributes:
        tail: from 0, which is the worst possible outcome, to 1, which is the mean.
        weight: from 0 to 1. SDDP.jl's λ is 1 − weight.
        nested: whether the measure applies on each move, to the next stage's cost plus its own
            risk-adjusted cost to go. Otherwise it applies once, to the total discounted cost.

    >>> AVaR(0.25, weight=0.5)
    AVaR(tail=0.25, weight=0.5, nested=True)
    """

    tail: float
    weight: float = 1.0
    nested: bool = True

    def __post_init__(self) -> None:
        for name, share in (("tail", self.tail), ("weight", self.weight)):
            if not (isinstance(share, numbers.Real) and 0 <= float(share) <= 1):
                raise ValueError(f"{name} must be a share from 0 to 1, such as 0.1, not {share!r}.")


Risk = AVaR | Callable[[int], AVaR | None] | None


def measures_of(risk: Risk, times: range) -> tuple[list[AVaR | None], AVaR | None]:
    """The measure of the move that leaves each stage, and that of the total. None is the mean."""

    def averse(measure: AVaR | None) -> AVaR | None:
        return measure if measure and measure.weight > 0 and measure.tail < 1 else None

    if isinstance(risk, AVaR) and not risk.nested:
        return [None] * len(times), averse(risk)
    measures = [risk(t) if callable(risk) else risk for t in times]
    for t, measure in zip(times, measures, strict=True):
        if measure is not None and not (isinstance(measure, AVaR) and measure.nested):
            raise ValueError(f"risk({t}) must be a nested fb.AVaR or None, not {measure!r}.")
    return list(map(averse, measures)), None


def risk_adjusted(measure: AVaR | None, probs: Floats, costs: Floats) -> Floats:
    """The probabilities, on the last axis, under which the mean of the costs is their risk."""
    if measure is None:
        return probs
    probs, costs = np.broadcast_arrays(probs, costs)
    worst_first = np.argsort(-costs, axis=-1, kind="stable")
    mass = np.take_along_axis(probs, worst_first, -1).cumsum(-1)
    filled = (mass / measure.tail).clip(max=1) if measure.tail else 1.0 * (mass > 0)
    in_tail = np.zeros_like(filled)
    np.put_along_axis(in_tail, worst_first, np.diff(filled, prepend=0), -1)
    return (1 - measure.weight) * probs + measure.weight * in_tail
