"""Every kind of process, and every job that JAX may transform.

A process is a function of its parameters and of the size of its values. A job turns a process and
a key into a few numbers.
"""

import jax
import jax.numpy as jnp
import numpy as np

import fbjax as fb

BRANCHING = [3, [2, 3, 2]]


def pair(first, second, correlation):
    across = correlation * first * second
    return jnp.array([[first**2, across], [across, second**2]])


def gaussian(size, mean=1.0, first=1.0, second=1.3, correlation=0.5):
    return fb.Gaussian(size * jnp.array([mean, 2]), size**2 * pair(first, second, correlation))


def plane(size, mean=1.0, narrow=0.6, across=0.3, correlation=0.7):
    cov = jnp.kron(pair(1, 1, correlation), pair(1, narrow, across))
    return fb.Gaussian(size * mean * jnp.ones((2, 2)), size**2 * cov)


def lognormal(size, mean=0.2, first=0.4, second=0.5, correlation=0.6):
    return fb.LogNormal(jnp.log(size) + jnp.array([mean, 0]), pair(first, second, correlation))


def mixture(size, weight=0.35, mean=1.5, deviation=0.8, correlation=0.5):
    low = fb.Gaussian(jnp.full(2, -size), size**2 * pair(1, 1, correlation))
    high = fb.Gaussian(jnp.full(2, size * mean), size**2 * pair(deviation, deviation, 0.3))
    return fb.GaussianMixture(jnp.array([weight, 1 - weight]), [low, high])


def copula(size, level=1.0, skew=1.5, correlation=0.6):
    quantiles = size * (level + 3 * jnp.linspace(0.02, 0.98, 25) ** skew)
    return fb.GaussianCopula(jnp.stack([quantiles, 2 * quantiles]), pair(1, 1, correlation))


def simulator(size, pull=0.6, deviation=0.8):
    def step(history, noise, size, pull, deviation):
        return size * (1 + deviation * noise) + pull * history.sum(0)

    return fb.Simulator(step, 2, args=(size, pull, deviation))


def state_space(size, start=1.0, pull=0.7, deviation=0.3):
    def step(level, t, noise, size, pull, deviation):
        level = level**pull * jnp.exp(deviation * noise[0])
        return level, size * level

    return fb.StateSpace(step, 2, start, args=(size, pull, deviation))


def hidden(size, start=1.0, pull=0.8, blur=0.7, stages=2):
    def step(level, t, noise, size, pull, blur):
        level = pull * level + size * noise[0]
        return level, level + size * blur * noise[1]

    return fb.StateSpace(step, stages, size * start, noise_dim=2, args=(size, pull, blur))


def filtered(size, seen=2.0, pull=0.8, blur=0.7):
    return hidden(size, 0.0, pull, blur, stages=4).conditional(size * jnp.array([1, seen]))


PROCESSES = [gaussian, plane, lognormal, mixture, copula, simulator, state_space, hidden, filtered]


def parameters_of(family):
    names = family.__code__.co_varnames[1 : family.__code__.co_argcount]
    return {k: x for k, x in zip(names, family.__defaults__, strict=True) if isinstance(x, float)}


def lloyd(key, samples, weights, count):
    def step(points, _):
        member = fb.cell_weights(samples, weights, points)
        return member.T @ samples / member.sum(0)[:, None], member.sum(0)

    start = jnp.quantile(samples, (jnp.arange(count, dtype=float) + 0.5) / count, axis=0)
    points, probs = jax.lax.scan(step, start, length=40)
    return points, probs[-1]


def tree_by(method, **options):
    def job(process, key):
        """The mean, the mean square, and how uneven the probabilities are."""
        values, probs = fb.quantize(process, BRANCHING, method, key=key, **options).scenarios()
        first, second = values.sum((1, 2)), (values**2).sum((1, 2))
        return jnp.array([probs @ first, probs @ second, probs @ probs])

    return job


def lattice_by(method, **options):
    def job(process, key):
        lattice = fb.lattice(process, [4, 5], method, key=key, **options)
        values, probs = lattice.values.sum(2), lattice.marginals()
        across = (probs[0] * values[0]) @ lattice.transitions[1] @ values[1]
        return jnp.array([(probs * values).sum(), (probs * values**2).sum(), across])

    return job


def sampled(process, key):
    return fb.quantize(process, BRANCHING, "quasi-monte-carlo", key=key)


def scored_by(score, **options):
    return lambda process, key: score(process, sampled(process, key), **options).value[None]


def between_trees(**options):
    def job(process, key):
        a, b = (sampled(process, own) for own in jax.random.split(key))
        return fb.nested_distance(a, b, **options).value[None]

    return job


def to_a_lattice(process, key):
    lattice = fb.lattice(process, [4, 5], "cells", key=key)
    other = process if isinstance(process, fb.Gaussian) else sampled(process, key)
    return fb.nested_distance(other, lattice).value[None]


def between_gaussians(process, key):
    other = fb.Gaussian(0 * process.mean, jnp.eye(process.mean.size))
    return fb.nested_distance(process, other).value[None]


def coupled(process, key):
    trees = (fb.quantize(process, BRANCHING, "stagewise", key=key), sampled(process, key))
    (ours, _), (theirs, _) = (tree.scenarios() for tree in trees)
    plan = fb.optimal_coupling(*trees, cost=lopsided)
    return (plan * jax.vmap(jax.vmap(lopsided, (None, 0)), (0, None))(ours, theirs)).sum()[None]


def lopsided(x, y):
    return jnp.maximum(3 * (x - y), y - x).sum()


JOBS = {
    "monte-carlo": tree_by("monte-carlo"),
    "quasi-monte-carlo": tree_by("quasi-monte-carlo"),
    "stagewise": tree_by("stagewise"),
    "forward-backward": tree_by("forward-backward"),
    "nested": tree_by("nested"),
    "nested at order 1": tree_by("nested", order=1),
    "matched": tree_by("matched"),
    "own rule": tree_by(fb.NodeRule(lloyd)),
    "lattice of cells": lattice_by("cells"),
    "matched lattice": lattice_by("matched"),
    "lattice with states": lattice_by("cells", state=True),
    "distance from the process": scored_by(fb.nested_distance, samples=2**13),
    "path distortion": scored_by(fb.path_distortion, samples=2**13),
    "exact distance": between_trees(),
    "sinkhorn distance": between_trees(solver="sinkhorn"),
    "scipy distance": between_trees(solver="scipy"),
    "distance at a cost": between_trees(cost=lopsided),
    "coupling": coupled,
    "distance to a lattice": to_a_lattice,
    "distance between gaussians": between_gaussians,
}
ONLY_FOR = {
    "nested at order 1": (gaussian, lognormal, hidden),
    # These see only the trees, so one process of each dimension will do.
    **dict.fromkeys(
        ("exact distance", "sinkhorn distance", "scipy distance", "distance at a cost"),
        (gaussian, plane),
    ),
    "coupling": (plane, lognormal),
    "lattice with states": (hidden,),
    "distance between gaussians": (gaussian, plane),
}
# These are further cases of `hidden`'s kind.
_IN_PART = {
    state_space: ("nested", "matched lattice"),
    filtered: ("quasi-monte-carlo", "stagewise"),
}
CELLS = [
    (job, family)
    for job in JOBS
    for family in ONLY_FOR.get(job, PROCESSES)
    if job in _IN_PART.get(family, JOBS)
]


def worst_error(job, family, most_keys=64):
    """A derivative's relative gap to central differences; its standard error; and where it is.

    Both are means over keys, which are added until the noise is small. Each parameter moves by 5%.
    A result that hardly moves is held to the parameter that moves it most, at a fifth of that.
    """
    names, at = zip(*parameters_of(family).items(), strict=True)
    at = np.array(at)

    @jax.jit
    def results(size, parameters, key):
        return JOBS[job](family(size, *parameters), key)

    @jax.jit
    def slope(size, way, key):
        return jax.jvp(lambda x: results(size, x, key), (at,), (way,))[1]

    def pairs(size, key):
        """(parameters, 2, results): the derivative, and the difference."""
        for way in np.diag(0.05 * at):
            above, below = (results(size, at + x, key) for x in (way, -way))
            yield slope(size, way, key), (above - below) / 2

    worst = []
    for size in (1.0, 10.0):
        found = []
        while len(found) < most_keys:
            keys = range(len(found), max(4, 2 * len(found)))
            found += [list(pairs(size, jax.random.key(100 * int(size) + i))) for i in keys]
            slopes, differences = np.moveaxis(np.array(found), 2, 0)
            unit = abs(differences.mean(0))
            level = abs(np.asarray(results(size, at, jax.random.key(0))))
            unit = np.maximum(unit, np.maximum(unit.max(0) / 5, level / 400))
            gaps = (slopes - differences) / unit
            errors, stderrs = abs(gaps.mean(0)), gaps.std(0, ddof=1) / len(gaps) ** 0.5
            if ((errors + 2 * stderrs < 0.05) | (errors - 3 * stderrs > 0.05)).all():
                break
        i, j = np.unravel_index(np.nan_to_num(errors, nan=np.inf).argmax(), errors.shape)
        worst.append((errors[i, j], stderrs[i, j], f"{names[i]}, result {j}, size {size:g}"))
    return max(worst, key=lambda row: np.nan_to_num(row[0], nan=np.inf))
