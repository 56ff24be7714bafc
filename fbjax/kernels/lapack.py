"""Finding the programs that must not run beside each other on a CPU.

jaxlib spreads a large batch of LAPACK calls over XLA's thread pool, and waits for them on a thread
of that same pool. If as many programs do so at once as there are cores, they all wait for ever.
"""

import functools
import math

from jax.extend.core import Jaxpr, JaxprEqn

from fbjax.kernels.purity import inner_programs

_SPREAD_FROM = 200_000  # operations in a batch, as jaxlib's GetLapackBatchChunkSize has it
# Each routine's operations for a matrix of order n, over n³ and rounded up.
_OPERATIONS = {"cholesky": 1, "lu": 1, "triangular_solve": 1}
_OPERATIONS |= dict.fromkeys(["qr", "geqrf", "geqp3", "householder_product", "ormqr"], 4)
_OPERATIONS |= dict.fromkeys(["eig", "eigh", "svd", "schur", "hessenberg", "tridiagonal"], 30)
_OPERATIONS |= {"tridiagonal_solve": 30}


@functools.lru_cache(64)
def waits_for_the_pool(program: Jaxpr) -> bool:
    return _waits(program)


def _waits(program: Jaxpr) -> bool:
    return any(_is_spread(step) or any(map(_waits, inner_programs(step))) for step in program.eqns)


def _is_spread(step: JaxprEqn) -> bool:
    if step.primitive.name not in _OPERATIONS:
        return False
    shapes = [atom.aval.shape for atom in step.invars]  # type: ignore[attr-defined]
    batch, order = math.prod(shapes[0][:-2]), min(shapes[0][-2:])
    operations = _OPERATIONS[step.primitive.name] * order * max(map(math.prod, shapes))
    return batch > 1 and operations >= _SPREAD_FROM
