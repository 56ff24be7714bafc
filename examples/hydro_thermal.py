"""Brazil's hydro-thermal program: one stage function, solved on a tree and for ever on a cycle.

    python examples/hydro_thermal.py FOLDER [PICTURE]

FOLDER holds the CSV files of the repository lingquant/msppy (BSD 3-Clause), in any subfolders.
Each stage after the root is a month, which decides after its inflows are seen.
"""

import sys
from pathlib import Path
from typing import NamedTuple

import cvxpy as cp
import jax
import numpy as np
import pandas as pd

import fbjax as fb

REGIONS = 4
DISCOUNT = 0.9906
SPILL_PRICE = 0.001
SHRINKAGE = 0.1113
BRANCHING = [4, 3, 2, 2, 2, 2, 1, 1, 1, 1, 1, 1]


class System(NamedTuple):
    demand: np.ndarray  # (12, regions)
    storage_limit: np.ndarray
    initial_storage: np.ndarray
    hydro_limit: np.ndarray
    plants: list[pd.DataFrame]  # for each region: LB, UB and the price OBJ
    deficit: pd.DataFrame  # for each tier: OBJ, and DEPTH as a share of demand
    flow_limit: np.ndarray  # (buses, buses)
    flow_price: np.ndarray


def find(folder: Path, name: str) -> Path:
    if not (found := sorted(folder.rglob(name))):
        raise FileNotFoundError(f"{folder} holds no {name}. Name the folder of msppy's data.")
    return found[0]


def read_system(folder: Path) -> System:
    def table(name: str) -> pd.DataFrame:
        return pd.read_csv(find(folder, f"{name}.csv"), index_col=0)

    storage, hydro = (table("hydro").filter(like=name, axis=0) for name in ("Stored", "hydro"))
    return System(
        table("demand").to_numpy(float),
        storage["UB"].to_numpy(),
        storage["INITIAL"].to_numpy(),
        hydro["UB"].to_numpy(),
        [table(f"thermal_{region}") for region in range(REGIONS)],
        table("deficit"),
        table("exchange").to_numpy(float),
        table("exchange_cost").to_numpy(float),
    )


def read_inflows(folder: Path) -> fb.Paths:
    return fb.read_paths(*(find(folder, f"hist_{region}.csv") for region in range(REGIONS)))


def program_of(system: System, risk: fb.AVaR | None = None) -> fb.Program:
    plants = pd.concat(system.plants, keys=range(REGIONS), names=["region", "plant"])
    plants = plants.groupby(["region", "OBJ"]).sum().reset_index()  # those of one price, as one
    in_region = np.eye(REGIONS)[plants.region].T
    start, end = np.nonzero(system.flow_limit)
    buses = np.eye(REGIONS + 1)  # the last is a hub with no demand

    def month(t: int, inflow: cp.Expression, before: cp.Expression) -> tuple:
        if t == 0:
            return 0, [], before
        demand = system.demand[(t - 1) % 12]
        storage = cp.Variable(REGIONS, "storage", bounds=[0, system.storage_limit])
        hydro = cp.Variable(REGIONS, "hydro", bounds=[0, system.hydro_limit])
        spill = cp.Variable(REGIONS, "spill", nonneg=True)
        thermal = cp.Variable(len(plants), "thermal", bounds=[plants.LB.values, plants.UB.values])
        tiers = np.outer(demand, system.deficit.DEPTH)
        deficit = cp.Variable(tiers.shape, "deficit", bounds=[0, tiers])
        flow = cp.Variable(len(start), "flow", bounds=[0, system.flow_limit[start, end]])

        imports = (buses[end] - buses[start]).T @ flow
        supply = hydro + in_region @ thermal + cp.sum(deficit, 1) + imports[:REGIONS]
        constraints = {
            "water": storage == before + inflow - hydro - spill,
            "demand": supply == demand,
            "hub": imports[REGIONS] == 0,
        }
        cost = plants.OBJ.values @ thermal + cp.sum(deficit @ system.deficit.OBJ.values)
        cost += SPILL_PRICE * cp.sum(spill) + system.flow_price[start, end] @ flow
        return cost / DISCOUNT, constraints, storage  # the first month is not discounted

    return fb.Program(month, system.initial_storage, DISCOUNT, risk=risk)


def thirteen_months(years: fb.Paths) -> fb.Process:
    """From January to the next January, which shows how one year leads into another."""
    follows = np.diff(np.array(years.labels, int)) == 1
    longer = np.hstack([years.values[:-1], years.values[1:, :1]])[follows]
    return fb.LogNormal.fit(
        fb.Paths(longer, variable_names=years.variable_names), shrinkage=SHRINKAGE
    )


def unseen_years(inflows: fb.Process, count: int, years: int) -> np.ndarray:
    """Each year is drawn given its January."""

    def rest_of_year(january: jax.Array, key: jax.Array) -> jax.Array:
        return inflows.conditional(january[None]).sample(key, 1)[0]

    paths = [inflows.sample(1, count)]
    for keys in jax.random.split(jax.random.key(2), (years - 1, count)):
        paths.append(jax.vmap(rest_of_year)(paths[-1][:, -1], keys))
    return np.hstack(paths)[:, : 12 * years]


if __name__ == "__main__":
    if len(sys.argv) not in (2, 3):
        sys.exit(__doc__)
    data = Path(sys.argv[1])
    program, years = program_of(read_system(data)), read_inflows(data)
    inflows = thirteen_months(years)
    print(for_ever := program.solve(fb.lattice(inflows, 10, cycle=12), seconds=120))
    one_year = fb.quantize(fb.LogNormal.fit(years, shrinkage=SHRINKAGE), BRANCHING, "matched")
    print(program.solve(one_year, end=for_ever.policy))
    print(runs := program.evaluate(for_ever.policy, unseen_years(inflows, 300, 3)))
    if len(sys.argv) == 3:
        fb.plot_runs(runs, ["storage", "slope"]).savefig(sys.argv[2])
