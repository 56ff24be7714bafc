"""A linear program for SciPy, written with the few words of CVXPY that the generator uses."""

import numpy as np
from scipy import sparse
from scipy.optimize import linprog


class Sum:
    """Factors by column. The key None holds the constant."""

    __array_ufunc__ = None

    def __init__(self, terms):
        self.terms = terms if isinstance(terms, dict) else getattr(terms, "terms", {None: terms})

    def __add__(self, other):
        theirs = Sum(other).terms
        return Sum({k: self.terms.get(k, 0) + theirs.get(k, 0) for k in self.terms | theirs})

    def __mul__(self, factor):
        return Sum({k: factor * x for k, x in self.terms.items()})

    __radd__, __rmul__ = __add__, __mul__

    def __truediv__(self, divisor):
        return self * (1 / divisor)

    def __sub__(self, other):
        return self + -1 * other

    def __rsub__(self, other):
        return -1 * self + other

    def __le__(self, other):
        return self - other, False

    def __ge__(self, other):
        return other - self, False

    def __eq__(self, other):
        return self - other, True


class ByHand:
    exp, log, sqrt, square, minimum = np.exp, np.log, np.sqrt, np.square, np.minimum

    def __init__(self):
        self.bounds, self.whole, self.rules = [], [], []

    def Variable(self, bounds=(None, None), nonneg=False, integer=False, boolean=False):
        self.bounds.append((0, 1) if boolean else (0, None) if nonneg else tuple(bounds))
        self.whole.append(integer or boolean)
        return Sum({len(self.bounds) - 1: 1.0})

    def pos(self, x):
        if not isinstance(x, Sum):
            return max(x, 0)
        part = self.Variable(nonneg=True)
        self.rules.append(part >= x)
        return part

    def neg(self, x):
        return self.pos(-1 * x)

    def least(self, cost):
        """None if there is no feasible plan."""
        sums, width = [cost, *(x for x, _ in self.rules)], len(self.bounds)
        table = sparse.dok_array((len(sums), width + 1))
        for row, x in enumerate(sums):
            for column, factor in x.terms.items():
                table[row, width if column is None else column] = factor
        matrix, constants = table.tocsr()[:, :-1], table.toarray()[:, -1]
        equal = 1 + np.flatnonzero([x for _, x in self.rules])
        under = np.setdiff1d(np.arange(1, len(sums)), equal)
        rows = (matrix[under], -constants[under], matrix[equal], -constants[equal])
        exact = {"mip_rel_gap": 1e-9, "dual_feasibility_tolerance": 1e-10}
        found = linprog(
            matrix[[0]].toarray()[0], *rows, self.bounds, integrality=self.whole, options=exact
        )
        assert found.status in (0, 2), found.message
        return found.fun + constants[0] if found.success else None
