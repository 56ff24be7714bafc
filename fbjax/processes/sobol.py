"""Owen-scrambled Sobol points."""

import functools
import importlib.util
import operator
from pathlib import Path

import numpy as np
from jax import Array
from numpy.typing import NDArray

from fbjax._numerics import known
from fbjax.kernels.tables import take
from fbjax.processes import seeds

INDEX_BITS = 24
MAX_POINTS = 2**INDEX_BITS
# Later coordinates reuse these directions under scrambles of their own, which stays unbiased.
TABULATED_COORDINATES = 21_201
_DIGIT_BITS = 4


def sobol_digits(seed: Array, index: Array, dim: int, length: int) -> Array:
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


def reverse_bits(x: Array) -> Array:
    for shift, pattern in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF)):
        mask = np.uint32(pattern)
        x = ((x >> shift) & mask) | ((x & mask) << shift)
    return (x >> 16) | (x << 16)


@functools.cache
def _digit_tables(dim: int, bits: int) -> list[Array]:
    """For each hexadecimal digit of an index, what its values add to the point."""
    directions, tables = _directions(dim, bits), []
    for first in range(0, bits, _DIGIT_BITS):
        table = np.zeros((1, dim), np.uint32)
        for direction in directions[first : first + _DIGIT_BITS]:
            table = np.concatenate([table, table ^ direction])
        tables.append(known(table))
    return tables


def _directions(dim: int, bits: int) -> NDArray[np.uint32]:
    """Joe and Kuo's direction numbers (bits, dim), with their bits reversed for the scrambler."""
    distinct = min(dim, TABULATED_COORDINATES)
    try:
        numbers = _from_scipys_table(distinct, bits)
    except (OSError, KeyError):
        numbers = _from_scipys_engine(distinct, bits)
    return np.asarray(reverse_bits(known(numbers)))[:, np.arange(dim) % distinct]


@functools.cache
def _scipys_table() -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """Reading the file saves importing scipy.stats, which takes longer than a small tree."""
    spec = importlib.util.find_spec("scipy")
    folder = Path(spec.origin if spec and spec.origin else "").parent
    with np.load(folder / "stats" / "_sobol_direction_numbers.npz") as table:
        return table["poly"], table["vinit"]


def _from_scipys_table(dim: int, bits: int) -> NDArray[np.uint32]:
    polynomials, initial = _scipys_table()
    columns = [[1] * bits]
    for polynomial, first in zip(polynomials[1:dim].tolist(), initial[1:dim].tolist(), strict=True):
        degree = polynomial.bit_length() - 1
        odd = first[:degree]
        while len(odd) < bits:
            following = odd[-degree]
            for back in range(1, degree + 1):
                following ^= ((polynomial >> (degree - back)) & 1) * (odd[-back] << back)
            odd.append(following)
        columns.append(odd[:bits])
    return (np.array(columns).T << (31 - np.arange(bits))[:, None]).astype(np.uint32)


def _from_scipys_engine(dim: int, bits: int) -> NDArray[np.uint32]:
    from scipy.stats import qmc

    engine, rows = qmc.Sobol(dim, scramble=False, bits=32), []
    for bit in range(bits):
        # In Gray-code order, point 2^(k+1) - 1 is the k-th direction number alone.
        engine.fast_forward(2 ** (bit + 1) - 1 - engine.num_generated)
        rows.append(engine.random(1)[0] * 2.0**32)
    return np.array(rows).astype(np.uint32)
