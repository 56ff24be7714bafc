"""Every job's derivative, in every parameter of every kind of process, beside finite differences.

Name jobs or processes to run only those. The whole grid compiles for about half an hour.
"""

import sys
from pathlib import Path

import jax

sys.path.insert(0, str(Path(__file__).parents[2]))
from tests.gradients.grid import CELLS, worst_error

jax.config.update("jax_enable_x64", True)
print("| Job | Process | Worst error | Its standard error | In |\n|---|---|---|---|---|")
for job, family in CELLS:
    if not sys.argv[1:] or {job, family.__name__, f"{job}:{family.__name__}"} & set(sys.argv):
        error, stderr, where = worst_error(job, family)
        print(f"| {job} | {family.__name__} | {error:.1%} | {stderr:.1%} | {where} |", flush=True)
        jax.clear_caches()
