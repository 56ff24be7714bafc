"""Options that several commands share."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Literal

from typer import Option

import fbjax as fb

PRECISION = 0.003

Order = Annotated[int, Option(min=1, max=2, help="The order of the cost.")]
Seed = Annotated[int, Option(min=0, max=2**32 - 1, help="The same seed gives the same result.")]
Force = Annotated[bool, Option("--force", help="Replace files that fbjax did not write.")]
Method = Annotated[
    Literal[
        "monte-carlo", "quasi-monte-carlo", "stagewise", "forward-backward", "nested", "matched"
    ],
    Option(help="The quantizer. To decide on the tree, use matched, which keeps the risk."),
]
Plot = Annotated[
    str | None, Option(help="Write a picture here (.png, .svg or .pdf).", metavar="FILE")
]
Scale = Annotated[
    str | None,
    Option(help="Weigh the variables alike with 'std' or 'range', or divide them by 2000,30."),
]


def output(help: str) -> Any:
    """Declare an output file. It stays text, as a `Path` would drop a folder's last slash."""
    return Option(None, help=help, metavar="FILE")


def option(help: str, default: Any = None, *flags: str, **settings: Any) -> Any:
    """Declare a dataclass's field as an option, for `option_groups`."""
    declared = Option(default, *flags, help=help, **settings)
    return dataclasses.field(default=default, metadata={"option": declared})


def numbers(flag: str, text: str, example: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise ValueError(f"{flag} takes {example}, not {text!r}.") from None


def scale_of(text: str | None) -> str | list[float] | None:
    example = "std, range, or numbers such as 2000,30"
    return text if text in (None, "std", "range") else numbers("--scale", str(text), example)


@dataclasses.dataclass
class Modelling:
    model: Literal["gaussian", "lognormal", "copula", "empirical", "auto"] = option(
        "The law of the paths. auto takes the one that best forecasts unseen paths.", "gaussian"
    )
    shrinkage: float | None = option(
        "Shrink correlations toward zero by this share. Default: toward an autoregression."
    )
    root: str | None = option(
        "The root's value, as 100,40. It conditions nothing: for that, use --given."
    )
    scale: Scale = None
    given: str | None = option("Plan from today: the stages already seen, as 93,95 or 93,40;95,41.")
    seed: Seed = 0

    def fit(self, paths: "fb.Paths") -> "fb.Paths | fb.Process":
        if self.model == "empirical":
            return paths
        if self.model == "auto":
            from fbjax.forecasting.choice import model_for_paths

            self.model, comparison = model_for_paths(paths)  # type: ignore[assignment]
            print("\n".join(comparison))
        from fbjax.processes.copulas.copula import fitted_copula
        from fbjax.processes.gaussians.gaussian import fitted

        model: Any = fb.Gaussian if self.model == "gaussian" else fb.LogNormal
        fit: Any = fitted_copula if self.model == "copula" else functools.partial(fitted, model)
        process, description = fit(paths, self.shrinkage)
        print(f"Fitted the {self.model} model to {len(paths):,} paths, with {description}.")
        return process

    def from_today(self, source: "fb.Paths | fb.Process") -> "fb.Paths | fb.Process":
        """Condition the source on the stages that are `given`."""
        if self.given is None:
            return source
        if isinstance(source, fb.Paths):
            raise ValueError("--given needs a model. --model copula stays closest to the paths.")
        history = self._history(source.dim)
        if len(history) >= source.stages:
            raise ValueError(
                f"--given lists {len(history)} stages, and the paths have {source.stages}. Leave "
                "at least one to plan."
            )
        print(f"Stages given: {len(history)}; left to plan: {source.stages - len(history)}.")
        return source.conditional(history)

    def _history(self, dim: int) -> list[list[float]]:
        example = "numbers: 93,95 for two stages, or 93,40;95,41 for two stages of two variables"
        rows = [numbers("--given", row, example) for row in str(self.given).split(";")]
        rows = [[value] for value in rows[0]] if dim == 1 and len(rows) == 1 else rows
        if any(len(row) != dim for row in rows):
            raise ValueError(f"--given needs {dim} numbers for each stage, and ';' between stages.")
        return rows

    def today(self, dim: int) -> list[float] | None:
        if self.root is not None:
            return numbers("--root", self.root, "numbers, such as 100,40")
        return None if self.given is None else self._history(dim)[-1]


@dataclasses.dataclass
class Size:
    branching: str | None = option("A factor for each stage, such as 4,3,2.")
    scenarios: int | None = option("Instead, choose the branching for this many scenarios.")
    nodes: int | None = option("Or choose it for this many nodes, with the root.")

    def shape(self) -> "fb.Budget | fb.Topology":
        if sum(size is not None for size in (self.branching, self.scenarios, self.nodes)) != 1:
            raise ValueError("Give either --branching, such as 4,3,2, or --scenarios, or --nodes.")
        if self.branching is None:
            return fb.Budget(self.scenarios, self.nodes)
        factors = str(self.branching).replace(",", " ").split()
        if not all(factor.isdecimal() for factor in factors):
            raise ValueError(
                f"--branching takes whole numbers, such as 4,3,2, not {self.branching!r}."
            )
        return fb.Topology(map(int, factors))


@dataclasses.dataclass
class Building(Size, Modelling):
    method: Method = "nested"
    order: Order = 2
    log_space: bool = option("Quantize a lognormal's logarithm.", False, "--log-space")

    def tree(self, source: "fb.Process | fb.Paths | fb.Tree") -> "fb.Tree":
        from fbjax.processes.paths import shape_of

        settings: Any = {"order": self.order, "log_space": self.log_space, "key": self.seed}
        root, scale = self.today(shape_of(source)[1]), scale_of(self.scale)
        return fb.quantize(source, self.shape(), self.method, root=root, scale=scale, **settings)


@dataclasses.dataclass
class DialectOptions:
    delimiter: str | None = option("The character between cells, or 'tab'.")
    decimal: str | None = option("The decimal mark, '.' or ','.")
    encoding: str | None = option("The code page, such as cp1250.")
    header: bool | None = option("Whether a header comes first.", None, "--header/--no-header")
    sheet: str | None = option("The sheet of an xlsx file.")
    skip: str | None = option("Leave out the first N lines, or lines such as 1-3,80-.")
    missing: Annotated[
        list[str] | None, Option(help="A code for a missing value, such as -9999.")
    ] = None


@dataclasses.dataclass
class ColumnOptions(DialectOptions):
    columns: str | None = option("The value columns, by name or position: JAN,FEB or 2-13.")
    by: str | None = option("The column by which series are stacked, such as Zone.")
    label: str | None = option("The column of path labels or dates, or 'none'.")
    every: str | None = option("Join stages by hour, day, week, month, quarter, year or a number.")
    aggregate: str | None = option("Join them by the mean, the default, or the sum.")
    stamps: str | None = option("Whether times are an interval's start or end.")
    day_first: bool | None = option("How to read 01/02/2024.", None, "--day-first/--month-first")

    def options(self) -> dict[str, Any]:
        lists = {"columns": self.columns, "by": self.by}
        split = {
            k: text and [name.strip() for name in text.split(",")] for k, text in lists.items()
        }
        return dataclasses.asdict(self) | split


@dataclasses.dataclass
class Reading(ColumnOptions):
    stage: str | None = option("The stage column, where a row is a stage.")
    weight: str | None = option("The column of path weights, or 'none'.")
    period: str | None = option("Cut a series by year, quarter, month, week or day.")
    window: int | None = option("Cut a series into paths of this many rows.")
    step: int | None = option("Start a window every so many rows, to overlap.")

    def read(self, files: list[Path]) -> "fb.Paths":
        paths = fb.read_paths(*files, **self.options())
        print("\n".join(paths.notes))
        return paths


def option_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Spread a command's dataclass parameters into one option a field."""
    own = inspect.signature(command).parameters.values()
    groups = {p.name: p.annotation for p in own if dataclasses.is_dataclass(p.annotation)}

    @functools.wraps(command)
    def run(**given: Any) -> None:
        for name, group in groups.items():
            given[name] = group(**{f.name: given.pop(f.name) for f in dataclasses.fields(group)})  # type: ignore[operator]
        command(**given)

    spread = [p.replace(kind=p.KEYWORD_ONLY) for p in own if p.name not in groups]
    for field in (field for group in groups.values() for field in dataclasses.fields(group)):
        default, kind = field.metadata.get("option", field.default), inspect.Parameter.KEYWORD_ONLY
        spread.append(inspect.Parameter(field.name, kind, default=default, annotation=field.type))
    run.__signature__ = inspect.Signature(spread)  # type: ignore[attr-defined]
    run.__annotations__ = {p.name: p.annotation for p in spread}
    return run
