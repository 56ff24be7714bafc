"""Scenario trees for multi-stage stochastic optimization, in JAX.

The names in `__all__` are the public surface; everything else may change. They load on first use,
so that importing the package, as `fbjax --help` does, imports no JAX.
"""

import importlib
from typing import Any

__version__ = "0.1.0"

_HOMES = {
    "api.budget": "Budget",
    "api.quantize": "quantize",
    "api.scores": "nested_distance path_distortion tracking_error",
    "distances.between_trees": "optimal_coupling",
    "distances.result": "Bound Distance",
    "io.mpisppy": "MpiSppyAdapter",
    "io.node_tables": "node_table read_nodes save_table scenario_table",
    "io.paths": "read_paths",
    "io.tree_file": "load_tree save_tree",
    "plots.tree": "plot_tree",
    "processes.base": "Process",
    "processes.families": "autoregression geometric_brownian_motion random_walk",
    "processes.gaussian": "Gaussian LogNormal",
    "processes.mixture": "GaussianMixture",
    "processes.paths": "Paths",
    "processes.simulator": "Simulator",
    "quantizers.methods": "ForwardBackward MonteCarlo Nested QuasiMonteCarlo Stagewise",
    "sweeps.run": "sweep",
    "sweeps.store": "load_sweep",
    "trees.topology": "Topology",
    "trees.tree": "Tree",
}
_MODULES = ("bounds", "inventory")
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names.split()}

__all__ = sorted([*_HOME_OF, *_MODULES])


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"{__name__}.{name}")
    if name not in _HOME_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOME_OF[name]}"), name)


def __dir__() -> list[str]:
    return __all__
