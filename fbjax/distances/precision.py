"""Sampling a score until it is precise enough."""

import numbers
from collections.abc import Callable

from fbjax.basics.arguments import check_count, warn
from fbjax.basics.checks import is_concrete
from fbjax.distances.result import Distance
from fbjax.kernels.sizes import power_of_two
from fbjax.processes.sampling.sobol import MAX_POINTS

SAMPLES = 2**17
_FEWEST, _MOST = 2**13, 2**22


def check_sampling(samples: int | None, precision: float | None) -> None:
    if samples is not None:
        check_count("samples", samples, MAX_POINTS, least=8)
    if precision is None:
        return
    if samples is not None:
        raise ValueError("Give either samples or precision, which chooses the samples.")
    if not (isinstance(precision, numbers.Real) and 0 < float(precision) < 1):
        raise ValueError(f"precision is a share of the score, such as 0.003, not {precision!r}.")


def sampled_score(
    score: Callable[[int], Distance], samples: int | None, precision: float | None
) -> Distance:
    """`score(samples)`, or with as many as bring its standard error to `precision` of its value."""
    if precision is None:
        return score(samples or SAMPLES)
    result = score(samples := _FEWEST)
    if not is_concrete(result):
        raise ValueError("Under jit, vmap and grad the work cannot follow the error. Give samples.")
    while (error := float(result.stderr)) > (allowed := precision * float(result.value)):
        # The error falls at least with the root of the samples. Half as many again are a margin.
        wanted = 1.5 * samples * (error / max(allowed, error / 100)) ** 2
        samples, before = min(power_of_two(int(wanted)), _MOST), samples
        if samples == before or (result := score(samples)).stderr == error:
            warn(
                f"The standard error stays above {precision:.3%} of the score: {result}. The law "
                "may have heavy tails. Average over several keys, or ask for less precision."
            )
            break
    return result
