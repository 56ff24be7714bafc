"""One look for every picture."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from fbjax.basics.files import PathLike, replacing

# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE = "#0072B2"
VERMILION = "#D55E00"
GREEN = "#009E73"
ORANGE = "#E69F00"
PURPLE = "#CC79A7"
SKY = "#56B4E9"
COLOURS = (BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY)
GREY, INK = "#999999", "#222222"
METHOD_COLOURS = {
    "monte-carlo": ORANGE,
    "quasi-monte-carlo": SKY,
    "stagewise": BLUE,
    "forward-backward": VERMILION,
    "nested": GREEN,
    "stochastic-approximation": PURPLE,
    "matched": INK,
}
WITH_COMMAS = "{x:,.10g}"  # a format for ticks


def panels(
    count: int, columns: int, size: tuple[float, float] = (5.2, 3.7)
) -> tuple[Figure, list[Axes]]:
    columns = min(count, columns)
    rows = -(-count // columns)
    figure = Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    axes = [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
        ax.grid(axis="y", color="#e6e6e6", linewidth=0.6)
        ax.set_axisbelow(True)
    return figure, axes


def add_legend(figure: Figure, handles: Sequence[Any] | None = None) -> None:
    """Put a legend below the panels. By default it names the lines of the first one."""
    handles = handles or figure.axes[0].get_legend_handles_labels()[0]
    columns = min(len(handles), 8)
    figure.legend(handles=handles, loc="outside lower center", ncols=columns, frameon=False)


def literal(name: str) -> str:
    """Keep a user's name from being typeset as mathematics."""
    return name.replace("$", r"\$")


def label_stages(
    ax: Axes, stages: int, names: Sequence[str] | None, more: dict[float, str] | None = None
) -> None:
    ticks = range(1, stages + 1, -(-stages // 12))
    labels = [literal(names[t - 1]) if names else str(t) for t in ticks]
    labels += (more or {}).values()
    crowded = sum(map(len, labels)) > (30 if more else 44)
    slanted: dict[str, Any] = {"rotation": 45, "ha": "right"} if crowded else {}
    ax.set_xticks([*ticks, *(more or {})], labels, fontsize=9, **slanted)
    ax.set_xlabel("stage")


def picture_format(path: PathLike) -> str:
    kind = Path(path).suffix[1:].lower() or "png"
    if kind not in FigureCanvasBase.get_supported_filetypes():
        raise ValueError(f"Cannot draw {path}: end the name in .png, .svg or .pdf.")
    return kind


def save_figure(figure: Figure, path: PathLike, dpi: int = 130) -> None:
    """Write a finished figure. Its layout is fixed first, or `savefig` would draw it twice."""
    kind = picture_format(path)
    figure.set_dpi(dpi)
    if layout := figure.get_layout_engine():
        layout.execute(figure)
        figure.set_layout_engine(None)
    # The usual level takes up to twice as long, and packs a drawing of lines no better.
    packing: Any = {"pil_kwargs": {"compress_level": 3}} if kind == "png" else {}
    with replacing(path) as temporary:
        figure.savefig(temporary, format=kind, dpi=dpi, **packing)
