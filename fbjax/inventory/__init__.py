"""Multi-stage inventory control: the paper's problem (18)."""

from fbjax.inventory.closed import ClosedForm, closed_form
from fbjax.inventory.evaluation import Evaluation, evaluate
from fbjax.inventory.on_lattice import LatticePlan, solve_lattice
from fbjax.inventory.on_tree import solve
from fbjax.inventory.problem import Plan, Problem

__all__ = [
    "ClosedForm",
    "Evaluation",
    "LatticePlan",
    "Plan",
    "Problem",
    "closed_form",
    "evaluate",
    "solve",
    "solve_lattice",
]
