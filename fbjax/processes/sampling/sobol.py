"""Owen-scrambled Sobol points."""

import functools
import operator
from typing import Any

import numpy as np
from jax import Array
from numpy.typing import NDArray

from fbjax.kernels import take
from fbjax.processes.sampling import seeds

INDEX_BITS = 24
MAX_POINTS = 2**INDEX_BITS
# Later coordinates reuse these directions under scrambles of their own, which stays unbiased.
TABULATED_COORDINATES = 21_201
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


@functools.cache
def _digit_tables(dim: int, bits: int) -> list[NDArray[np.uint32]]:
    """For each hexadecimal digit of an index, what its values add to the point."""
    directions, tables = _directions(dim, bits), []
    for first in range(0, bits, _DIGIT_BITS):
        table = np.zeros((1, dim), np.uint32)
        for direction in directions[first : first + _DIGIT_BITS]:
            table = np.concatenate([table, table ^ direction])
        tables.append(table)
    return tables


def _directions(dim: int, bits: int) -> NDArray[np.uint32]:
    """Joe and Kuo's direction numbers (bits, dim), with their bits reversed for the scrambler."""
    from scipy.stats import qmc

    engine, rows = qmc.Sobol(min(dim, TABULATED_COORDINATES), scramble=False, bits=32), []
    for bit in range(bits):
        # In Gray-code order, point 2^(k+1) - 1 is the k-th direction number alone.
        engine.fast_forward(2 ** (bit + 1) - 1 - engine.num_generated)
        rows.append(engine.random(1)[0] * 2.0**32)
    return reverse_bits(np.array(rows).astype(np.uint32))[:, np.arange(dim) % engine.d]
