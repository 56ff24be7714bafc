"""The scores that a command prints for a tree, and what each means."""

from typing import Any

import fbjax as fb
from fbjax.cli.options import Building, scale_of

_MEANINGS = {
    "nested distance": "how far the tree is from the process, for a planner who cannot look ahead",
    "path distortion": "how far a path is from its nearest scenario, chosen in hindsight",
    "tracking error": "how far a path is from the nodes that it passes, stage by stage",
    "nested distance in log space": "the first score for the logarithms, as the paper gives it",
}


def print_scores(
    source: "fb.Process | fb.Paths", tree: "fb.Tree", building: Building, precision: float
) -> None:
    options: dict[str, Any] = {"order": building.order, "scale": scale_of(building.scale)}
    if isinstance(source, fb.Paths):
        print("On the paths that built it, which flatters the tree (see --holdout):")
        _print(fb.path_distortion(source, tree, **options))
        _print(fb.tracking_error(source, tree, **options))
        return
    sampling: dict[str, Any] = {"key": building.seed, "precision": precision}
    print("Against the fitted process:")
    _print(fb.nested_distance(source, tree, **options, **sampling))
    _print(fb.path_distortion(source, tree, **options, **sampling))
    if isinstance(source, fb.LogNormal):
        _print(fb.nested_distance(source, tree, log_space=True, **sampling))


def _print(score: "fb.Distance") -> None:
    print(f"  {score}\n    This is {_MEANINGS[score.quantity]}.")
