"""`fbjax demo`."""

from typer import Option

import fbjax as fb
from fbjax.cli.console import print_table, progress_bar, start_jax, with_error
from fbjax.cli.options import PRECISION, Force
from fbjax.cli.outputs import PICTURE, check_outputs, write_picture


def demo(
    plot: str = Option("fbjax-demo.png", help="Where to save the picture.", metavar="FILE"),
    force: Force = False,
) -> None:
    """Build a tree for the paper's Figure 2 by each method, and compare them."""
    start_jax()
    from fbjax.plots.style import METHOD_COLOURS, panels
    from fbjax.plots.tree import draw_tree
    from fbjax.quantizers.methods import METHODS

    check_outputs([], {PICTURE: plot}, force)
    process = fb.Gaussian([1, 2, 3], [[1, 0.3, 0], [0.3, 0.7, 0.3], [0, 0.3, 0.5]])
    figure, axes = panels(len(METHODS), 3, (4.8, 3.6))
    rows = []
    with progress_bar(len(METHODS)) as bar:
        for method, ax in zip(METHODS, axes, strict=True):
            bar.step(f"Quantizing by {method}")
            tree = fb.quantize(process, [5, 5, 5], method)
            distance = fb.nested_distance(process, tree)
            kept = fb.fidelity(process, tree).to_frame()["variance_kept"].iloc[:-1].mean()
            distortion = fb.path_distortion(process, tree, precision=PRECISION)
            rows.append([method, with_error(distance), with_error(distortion), f"{kept:.0%}"])
            ax.sharey(axes[0])
            draw_tree(ax, tree, colour=METHOD_COLOURS[method])
            ax.set(
                title=f"{method} keeps {kept:.0%} of the variance\n"
                f"nested distance {float(distance):.3f} ({distance.kind})",
                ylabel="value",
            )
    print("A Gaussian process of 3 stages, with 5 branches a node. Distances are of order 2.")
    header = ["method", "nested distance (exact)", "path distortion (± s.e.)", "variance kept"]
    print_table(header, rows)
    print("Path distortion lets each path see its future, so it is only a lower bound.")
    print("To decide on a tree, use matched: it keeps the risk. nested gives the closest tree.")
    figure.suptitle("Line width shows probability")
    write_picture(plot, lambda: figure)
