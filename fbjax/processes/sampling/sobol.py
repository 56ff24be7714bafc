"""Owen-scrambled Sobol points."""

import functools
import operator
from importlib import resources
from typing import Any

import numpy as np
from jax import Array
from numpy.typing import NDArray

from fbjax.basics.types import Floats
from fbjax.kernels import take
from fbjax.processes.sampling import seeds

INDEX_BITS = 24
MAX_POINTS = 2**INDEX_BITS
_DIGIT_BITS = 4


def sobol_digits(seed: Array, index: Array, dim: int, length: int) -> Any:
    """Points `index` of a sequence of `length`, (n, dim), with the leading digit in bit 0."""
    bits = 16 if length <= 2**16 else min(INDEX_BITS, (length - 1).bit_length())
    scramble = seeds.split(seed, 2 * dim).reshape(2, dim)
    digits = (
        take(table, ((index >> _DIGIT_BITS * place) % len(table)).astype(np.int32))
        for place, table in enumerate(_digit_tables(dim, bits))
    )
    x = functools.reduce(operator.xor, digits)
    # In each step a bit depends only on lower ones, which are the leading digits. That makes the
    # hash a nested (Owen) scrambling, after Laine and Karras.
    x = (x + scramble[0]) * (scramble[1] | 1)
    for even in (0x6C50B47C, 0xB82F1E52, 0xC7AFE638, 0x8D22F6E6):
        x = x ^ (x * np.uint32(even))
    return x


def reverse_bits(x: Any) -> Any:
    for shift, pattern in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF)):
        mask = np.uint32(pattern)
        x = ((x >> shift) & mask) | ((x & mask) << shift)
    return (x >> 16) | (x << 16)


def shifted_sobol_points(count: int, dim: int) -> Floats:
    """Return 2ᵐ points (count, dim) in the open unit cube, under a fixed digital shift."""
    shift = np.random.default_rng(1).integers(2**32, size=dim, dtype=np.uint32)
    digits = _span(_directions(dim, count.bit_length() - 1)) ^ shift
    return (reverse_bits(digits) + 0.5) / 2**32


@functools.cache
def _digit_tables(dim: int, bits: int) -> list[NDArray[np.uint32]]:
    """For each hexadecimal digit of an index, what its values add to the point."""
    directions = _directions(dim, bits)
    return [_span(directions[first : first + _DIGIT_BITS]) for first in range(0, bits, _DIGIT_BITS)]


def _span(directions: NDArray[np.uint32]) -> NDArray[np.uint32]:
    """Row i is the sum modulo 2 of the directions that the bits of i pick."""
    table = np.zeros_like(directions[:1])
    for direction in directions:
        table = np.concatenate([table, table ^ direction])
    return table


def _directions(dim: int, bits: int) -> NDArray[np.uint32]:
    """Joe and Kuo's direction numbers (bits, dim), with their bits reversed for the scrambler.

    For a primitive polynomial of degree s, m_j = m_(j-s) ⊕ ⊕_k 2ᵏ a_k m_(j-k), over k = 1, ..., s.
    """
    # SciPy's table is read directly, since importing scipy.stats takes most of a second.
    with np.load(str(resources.files("scipy") / "stats/_sobol_direction_numbers.npz")) as table:
        # Later coordinates reuse the directions under scrambles of their own, which stays unbiased.
        rows = np.arange(dim) % len(table["poly"])
        polynomial, initial = table["poly"][rows], table["vinit"][rows].T
    degree = np.log2(polynomial).astype(int)
    m = np.ones((bits, dim), np.int64)
    for j in range(1, bits):
        m[j] = m[(j - degree).clip(0), np.arange(dim)]
        for k in range(1, j + 1):
            a_k = (polynomial << k >> degree) & 1
            m[j] ^= a_k * m[j - k] << k
        m[j] = np.where(j < degree, initial[min(j, len(initial) - 1)], np.where(degree, m[j], 1))
    return reverse_bits((m << (31 - np.arange(bits))[:, None]).astype(np.uint32))
