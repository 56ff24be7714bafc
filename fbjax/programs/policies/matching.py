"""Whether a policy's cuts hold for a model."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fbjax.lattices.lattice import Lattice
from fbjax.programs.cuts.problem import AllCuts
from fbjax.programs.model import Model
from fbjax.programs.policies.files import StoredPolicy
from fbjax.programs.policies.policy import Policy


def all_equal(ours: Sequence[Any], theirs: Sequence[Any]) -> bool:
    return len(ours) == len(theirs) and all(map(np.array_equal, ours, theirs))


def check_alike(stored: StoredPolicy, model: Model, with_risk: bool = True) -> None:
    for name, ours in model.settings.items():
        if ours != stored.settings.get(name) and (with_risk or name == "discount"):
            raise ValueError(
                f"The policy is that of another model: its {name} differs from this program's. "
                "Use the program that trained it, or train again."
            )
    ours = model.fingerprints(stored.graph.possible_values)
    for t, (a, b) in enumerate(zip(ours, stored.fingerprints, strict=True)):
        if a.shape != b.shape or not np.allclose(a, b, rtol=1e-9, atol=0, equal_nan=True):
            what = "variables or constraints" if a.shape != b.shape else "numbers"
            raise ValueError(
                f"The policy is that of another model: stage {t} has other {what}. Use the "
                "program that trained it, or train again."
            )


def check_state(stored: StoredPolicy, size: int) -> None:
    if (trained := stored.trained.start.size) != size:
        raise ValueError(
            f"The policy is that of a program with another state, of {trained} entries and not "
            f"{size}. Use the program that trained it, or train again."
        )


def cuts_to_resume(policy: Policy, model: Model, lattice: Lattice) -> AllCuts:
    """Cuts hold for any start and any root's value, but only for their own moves."""
    stored, theirs = policy._stored, policy._lattice
    fields = ("cycle", "counts", "values", "transitions")
    if not all(np.array_equal(getattr(theirs, x), getattr(lattice, x)) for x in fields):
        raise ValueError(
            "The policy was trained on another lattice, so its cuts do not hold on this one. "
            "Keep the lattice with `save_lattice`, or train afresh."
        )
    check_state(stored, len(model.start))
    if not all_equal(args := stored.trained.args, model.args):
        raise ValueError(f"The policy was trained with args={args}. Resume with the same.")
    check_alike(stored, model)
    return stored.cuts
