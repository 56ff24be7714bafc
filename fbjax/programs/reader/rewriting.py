"""Rewriting a stage so that its numbers are affine in parameters, which CVXPY can then read."""

from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.affine.promote import Promote

from fbjax.programs.reader.features import Feature

CONVEX, AFFINE, CONCAVE = 1, 0, -1

SPECIAL_PRODUCTS = (cp.kron, cp.conv, cp.convolve)  # CVXPY takes no parameter in them
_PRODUCTS = (MulExpression, *SPECIAL_PRODUCTS)


class Rewriter:
    """A rewriter replaces each largest part that holds no variable by a parameter: a feature."""

    def __init__(self, value: cp.Parameter) -> None:
        self.value = value
        self.features: list[Feature] = []
        self.rules: list[cp.Constraint] = []  # which the rewritten expressions need
        self.variables: dict[int, Any] = {}  # for the id of each of the user's, its stand-in
        self._done: dict[tuple[int, int], tuple[Any, Any]] = {}

    def constraint(self, rule: Any) -> Any:
        if isinstance(rule, cp.constraints.Inequality):
            return self.expression(rule.args[0], CONVEX) <= self.expression(rule.args[1], CONCAVE)
        return rule.copy([self.expression(side, AFFINE) for side in rule.args])

    def expression(self, part: Any, wanted: int) -> Any:
        """`wanted` is the curvature that keeps the stage convex, which gives factors their sign."""
        if (id(part), wanted) not in self._done:
            self._done[id(part), wanted] = part, self._rewritten(part, wanted)
        return self._done[id(part), wanted][1]

    def _rewritten(self, part: Any, wanted: int) -> Any:
        if isinstance(part, cp.Variable):
            return self._plain(part)
        if not part.variables():
            return self._feature(part)
        if isinstance(part, DivExpression) and _is_a_factor(part.args[1]):
            return self.expression(cp.multiply(part.args[0], 1 / part.args[1]), wanted)
        if isinstance(part, _PRODUCTS) and any(map(_is_a_factor, part.args)):
            return self._product(part, wanted)
        signs = [1 if part.is_incr(i) else -int(part.is_decr(i)) for i in range(len(part.args))]
        new = [self.expression(x, sign * wanted) for x, sign in zip(part.args, signs, strict=True)]
        if isinstance(part, (*SPECIAL_PRODUCTS, cp.QuadForm)):
            new = [self._without_parameters(x) if x.variables() else x for x in new]
        return part if all(a is b for a, b in zip(new, part.args, strict=True)) else part.copy(new)

    def _product(self, part: Any, wanted: int) -> Any:
        first = _is_a_factor(part.args[0])
        factor, other = part.args if first else part.args[::-1]
        other = self.expression(other, -wanted if factor.is_nonpos() else wanted)
        curvature = AFFINE if other.is_affine() else CONVEX if other.is_convex() else CONCAVE
        factor, other = self._feature(factor, curvature * wanted), self._without_parameters(other)

        def times(left: Any) -> Any:
            return part.copy([left, other] if first else [other, left])

        if not isinstance(part, SPECIAL_PRODUCTS):
            return times(factor)
        units = np.eye(factor.size).reshape(-1, *factor.shape)
        return sum(cp.sum(cp.multiply(unit, factor)) * times(cp.Constant(unit)) for unit in units)

    def _without_parameters(self, part: Any) -> Any:
        """A product of two parameters is not affine in them, so a variable holds the inner one."""
        if not part.parameters():
            return part
        if not part.is_affine():
            return part.copy([self._without_parameters(x) for x in part.args])
        held = cp.Variable(part.shape, nonneg=part.is_nonneg())
        self.rules.append(held == part)
        return held

    def _feature(self, part: Any, needed_sign: int = 0) -> Any:
        parameters = part.parameters()
        if not parameters:
            return part
        if isinstance(part, Promote):
            return part.copy([self._feature(part.args[0], needed_sign)])
        varies = any(p is self.value for p in parameters)
        if varies and len(parameters) == 1 and not needed_sign and _is_affine_in_parameters(part):
            return part
        sign = needed_sign or (1 if part.is_nonneg() else -int(part.is_nonpos()))
        parameter = cp.Parameter(part.shape, nonneg=sign > 0, nonpos=sign < 0)
        parameter.value = np.zeros(part.shape)
        self.features.append(Feature(part, parameter, needed_sign, varies))
        return parameter

    def _plain(self, variable: Any) -> Any:
        """CVXPY misreads bounds that depend on a parameter, so all bounds become constraints."""
        if variable.id in self.variables:
            return self.variables[variable.id]
        kinds = variable.attributes
        if _is_packed(variable):  # a whole copy gives its entries to the results
            self.variables[variable.id] = cp.Variable(variable.shape)
            self.rules.append(self.variables[variable.id] == variable)
            return self.variables[variable.id]
        if not (kinds["bounds"] or kinds["integer"] or kinds["boolean"]):
            return self.variables.setdefault(variable.id, variable)
        signs = {sign: kinds[sign] for sign in ("nonneg", "nonpos", "pos", "neg")}
        signs["nonneg"] |= kinds["boolean"] is True
        plain = self.variables[variable.id] = cp.Variable(variable.shape, **signs)
        for side, end in zip((-1, 1), variable.bounds or (), strict=False):
            if isinstance(end, cp.Expression):
                self.rules.append(side * plain <= side * self._feature(end))
            elif (finite := np.isfinite(ends := np.broadcast_to(end, plain.shape))).all():
                self.rules.append(side * plain <= side * ends)
            elif finite.any():
                self.rules.append(side * plain[finite] <= side * ends[finite])
        return plain


def _is_affine_in_parameters(part: Any) -> bool:
    return all(issubclass(atom, AffAtom) for atom in part.atoms()) and (part == 0).is_dpp()


def _is_a_factor(part: Any) -> bool:
    return bool(part.parameters()) and not part.variables()


def _is_packed(variable: Any) -> bool:
    """Whether CVXPY stores only part of this matrix."""
    return any(variable.attributes[kind] for kind in ("diag", "symmetric", "sparsity"))
