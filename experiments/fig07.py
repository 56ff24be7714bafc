"""Figure 7: two-stage quantization with and without a tree structure.

A standard bivariate Gaussian with correlation 0.7, and 16 points. Area shows probability.
"""

import jax
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import fbjax as fb
from experiments.common import Run
from fbjax.plots.style import GREY, INK, METHOD_COLOURS, panels


def make(run: Run) -> tuple[Figure, pd.DataFrame]:
    cov, b = [[1, 0.7], [0.7, 1]], run.pick(4, 2)
    process, joint = fb.Gaussian([0, 0], cov), fb.Gaussian([[0, 0]], cov)
    samples = np.asarray(process.sample(jax.random.key(0), 3000))[..., 0]
    figure, axes = panels(2, 2, (5.6, 5.2))
    layers = [
        (axes[0], m, process, fb.quantize(process, [b, b], m))
        for m in ("nested", "forward-backward")
    ]
    layers.append((axes[1], "no structure", joint, fb.quantize(joint, [b * b], "stagewise")))
    for ax, title in zip(axes, ("a. with a tree structure", "b. without"), strict=True):
        ax.scatter(*samples.T, s=2, color=GREY, alpha=0.4)
        ax.set(
            title=title, xlabel="stage t", ylabel="stage t + 1", xlim=(-3.5, 3.5), ylim=(-3.5, 3.5)
        )
    tables = []
    for ax, name, source, tree in layers:
        points, probs = map(np.asarray, tree.scenarios())
        x, y = points.reshape(-1, 2).T
        distortion = fb.path_distortion(source, tree)
        label = f"{name}: path distortion {float(distortion):.3f} (estimate)"
        colour = METHOD_COLOURS.get(name, INK)
        # The two trees nearly coincide, so the second has rings around the first one's dots.
        ring = name == "forward-backward"
        area, face = (2400, "none") if ring else (900, colour)
        ax.scatter(x, y, area * probs, facecolors=face, edgecolors=colour, lw=1.5, label=label)
        table = pd.DataFrame({"method": name, "x": x, "y": y, "probability": probs})
        tables.append(
            table.assign(path_distortion=float(distortion), stderr=float(distortion.stderr))
        )
    figure.legend(loc="outside lower center", ncols=3, fontsize=9, edgecolor=GREY)
    return figure, pd.concat(tables)
