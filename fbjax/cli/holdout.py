"""`--holdout`: comparing the models on paths that none of them saw."""

import dataclasses
import warnings

import fbjax as fb
from fbjax.cli.console import Bar, print_table, with_error
from fbjax.cli.options import Building, scale_of

MODELS = ("empirical", "gaussian", "lognormal", "copula")
_REPEATED_WARNINGS = "The matched tree misses|The fitted|The paths|The process is constant|Siblings"


def split_paths(paths: "fb.Paths", share: float, seed: int) -> "tuple[fb.Paths, fb.Paths]":
    import numpy as np

    held = round(share * len(paths)) if 0 < share < 1 else 0
    if not 2 <= held <= len(paths) - 2:
        raise ValueError(
            "--holdout is a share, such as 0.25, that leaves 2 or more of the "
            f"{len(paths)} paths on each side."
        )
    shuffled = np.random.default_rng(seed).permutation(len(paths))
    return paths[shuffled[held:]], paths[shuffled[:held]]


def compare_models(seen: "fb.Paths", unseen: "fb.Paths", building: Building, bar: Bar) -> None:
    from fbjax.api.units import units_for
    from fbjax.distances.observed import energy_score

    units = units_for(scale_of(building.scale), seen.values.shape[1:], seen)
    measured, rows = units.of_paths(unseen), []
    for model in MODELS:
        bar.step(f"Holding out, {model}")
        if model == "lognormal" and (seen.values <= 0).any():
            rows.append([model, "needs positive values", "", ""])
            continue
        log_space = building.log_space and model == "lognormal"
        candidate = dataclasses.replace(building, model=model, log_space=log_space)  # type: ignore[arg-type]
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", _REPEATED_WARNINGS)
            tree = units.of_tree(candidate.tree(candidate.fit(seen)))
        scores = [
            fb.tracking_error(measured, tree, order=building.order),
            fb.path_distortion(measured, tree, order=building.order),
            energy_score(measured, tree),
        ]
        rows.append([model, *map(with_error, scores)])
    scale = f", scale {units.name}" if units.name else ""
    print(
        f"Trees built on {len(seen):,} paths, scored on the other {len(unseen):,} (order "
        f"{building.order}{scale}, ± s.e.):"
    )
    print_table(["model", "tracking error", "path distortion", "energy score"], rows)
    print("Lower is better. Tracking error follows each path down the tree without looking ahead.")
    print("The energy score also rewards the right spread.")
