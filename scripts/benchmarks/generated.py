"""Counts of the generated models that `fb.Program` gets right, each on a tree and on a lattice.

scripts/benchmark generated [COUNT [FIRST [risk]]]
"""

import collections
import sys
from pathlib import Path

import jax

sys.path.insert(0, str(Path(__file__).parents[2]))
from tests.programs.generator import Case, random_risk, verdicts


def main(count: str = "2000", first: str = "0", risk: str = "") -> None:
    counts: collections.Counter[tuple[str, ...]] = collections.Counter()
    for seed in range(int(first), int(first) + int(count)):
        case = Case(seed, risk=random_risk(seed) if risk else None)
        for where, (verdict, details) in zip(("tree", "lattice"), verdicts(case), strict=True):
            counts[where, "integer" if case.integers else "continuous", verdict] += 1
            if verdict != "right" and not (verdict == "open" and case.integers):
                print(seed, where, verdict, details, flush=True)
    for kind, number in sorted(counts.items()):
        print(*kind, number)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main(*sys.argv[1:])
