"""The paper's closed forms (19) and (20) for Gaussian demand, and one for lognormal demand."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtr
from jax.scipy.stats import norm

from fbjax.basics.arguments import warn
from fbjax.basics.checks import is_concrete
from fbjax.basics.numerics import safe_root
from fbjax.basics.tpu import ndtri
from fbjax.inventory.problem import Problem, Terms, has_capacity, require_problem, terms_for
from fbjax.kernels import kernel, on_any_mesh, pytree, scan
from fbjax.processes.base import dynamics_of
from fbjax.processes.dynamics import paths_from_start
from fbjax.processes.gaussians.gaussian import Gaussian, LogNormal, underlying_gaussian
from fbjax.processes.sampling.noise import sobol_normals
from fbjax.trees.observed import Observed, whole_paths_for

# Expected returns up to this share of demand change the value by about as little, and are ignored.
_NEGLIGIBLE = 1e-5


@pytree
class ClosedForm:
    """The optimum under the process itself.

    Attributes:
        value: the optimal value where `applies`, and otherwise NaN.
        upper_bound: the optimum with returns and with no capacity, which always holds.
        returned: the share of demand that the policy would send back, by simulation.
    """

    value: Array
    upper_bound: Array
    applies: Array
    returned: Array
    problem: Problem
    process: Gaussian | LogNormal

    @property
    def reason(self) -> str:
        """Why the closed form does not apply; empty where it does."""
        if self.applies:
            return ""
        if has_capacity(self.problem):
            return "the problem has a capacity"
        share = float(self.returned)
        return f"its policy would return {share:.3%} of demand, and orders may not be negative"

    def orders(self, paths: Observed) -> Array:
        """The policy's orders (n, T, D) along demand paths. Each uses only earlier stages."""
        demand, _ = whole_paths_for(self.process, paths)
        if isinstance(self.process, LogNormal) and is_concrete(demand) and (demand <= 0).any():
            raise ValueError("A lognormal's policy needs positive demand.")
        return _orders(self.problem, self.process, demand)


def _parts(problem: Problem, process: Gaussian | LogNormal) -> tuple[Terms, Array, Array]:
    """The terms, each product's deviation given all history, and the normal quantile of β."""
    terms = terms_for(problem, process.stages, process.dim, process.dtype)
    dynamics = underlying_gaussian(process)._make_dynamics()
    variance = lax.map(lambda t: (dynamics.loading(t)[0] ** 2).sum(1), jnp.arange(process.stages))
    deviation = safe_root(variance, 2)
    # With no storage loss β is 1 and the best stock infinite; this one is as good, to rounding.
    level = jnp.minimum(terms.service_level, 1 - jnp.finfo(process.dtype).eps)
    return terms, deviation, ndtri(level)


@kernel()
def optimal_levels(problem: Problem, process: Gaussian | LogNormal, demand: Array) -> Array:
    """The best stock after delivery (n, T, D): the conditional β-quantile of each demand."""
    _, deviation, z = _parts(problem, process)
    dynamics = dynamics_of(process)
    zero = jnp.zeros(process.dim, process.dtype)

    def forecast(state: Array, stage: tuple[Array, Array]) -> tuple[Array, Array]:
        t, value = stage
        return dynamics.observe(state, t, value), dynamics.step(state, t, zero)[1]

    def medians_along(path: Array) -> Array:
        return scan(forecast, dynamics.start(), (jnp.arange(len(path)), path))[1]

    medians = jax.vmap(medians_along)(demand.astype(process.dtype))
    gaussian = isinstance(process, Gaussian)
    return medians + deviation * z if gaussian else medians * jnp.exp(deviation * z)


@kernel()
def _orders(problem: Problem, process: Gaussian | LogNormal, demand: Array) -> Array:
    levels = optimal_levels(problem, process, demand)
    retention = terms_for(problem, process.stages, process.dim, process.dtype).retention
    kept = retention * jnp.maximum(levels - demand, 0)
    return levels - jnp.pad(kept[:, :-1], [(0, 0), (1, 0), (0, 0)])


@kernel()
def closed_form_quietly(problem: Problem, process: Gaussian | LogNormal) -> ClosedForm:
    terms, deviation, z = _parts(problem, process)
    margin = terms.rapid_price - terms.retention  # (h - 1) / β
    if isinstance(process, Gaussian):
        mean = process.mean
        cost = mean + margin * deviation * norm.pdf(z)
    else:
        mean = jnp.exp(process.log.mean + process.log._make_dynamics().marginal_variance() / 2)
        cost = mean * (terms.rapid_price - margin * ndtr(z - deviation))
    value = (terms.selling_price * mean - cost).sum()

    noise = sobol_normals(jnp.uint32(1), 2**14, z.shape, process.dtype)
    demand = paths_from_start(dynamics_of(process), noise)
    returns = jnp.maximum(-_orders(problem, process, demand), 0).sum((0, 1))
    returned = lax.stop_gradient(returns / jnp.maximum(jnp.abs(demand).sum((0, 1)), 1e-30)).max()
    applies = (problem.allow_returns | (returned <= _NEGLIGIBLE)) & (not has_capacity(problem))
    where_it_applies = value * jnp.where(applies, 1, jnp.nan)
    return ClosedForm(where_it_applies, value, applies, returned, problem, process)


@on_any_mesh
def closed_form(problem: Problem, process: Gaussian | LogNormal) -> ClosedForm:
    """The optimal value and policy for Gaussian or lognormal demand, of one or several products.

    It applies where there is no capacity and the policy never returns stock, or may. Elsewhere it
    warns, and its `value` is NaN.
    """
    require_problem(problem)
    if not isinstance(process, Gaussian | LogNormal):
        raise ValueError(
            f"There is no closed form for a {type(process).__name__}. Quantize it and use `solve`."
        )
    result = closed_form_quietly(problem, process)
    if is_concrete(result.applies, result.returned) and not result.applies:
        warn(
            f"The closed form does not apply: {result.reason}. Use its `upper_bound`, or `solve` "
            "on a tree."
        )
    return result
