"""Options that several commands share."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Literal

from typer import Option

import fbjax as fb

Order = Annotated[int, Option(min=1, max=2, help="The order of the cost.")]
Force = Annotated[bool, Option("--force", help="Replace files that fbjax did not write.")]


def output(help: str) -> Any:
    """An option that names a file. It stays text, as a `Path` would drop a folder's last slash."""
    return Option(help=help, metavar="FILE", show_default=False)


Plot = Annotated[str | None, output("Write a picture here (.png, .svg or .pdf).")]


def _text(help: str) -> Any:
    return Option(help=help, show_default=False)


@dataclasses.dataclass
class Building:
    branching: Annotated[str | None, _text("A factor for each stage, such as 4,3,2.")] = None
    scenarios: Annotated[
        int | None, _text("Instead, choose the branching for this many scenarios.")
    ] = None
    model: Annotated[
        Literal["gaussian", "lognormal", "empirical"], Option(help="The law of the paths.")
    ] = "gaussian"
    method: Annotated[
        Literal["monte-carlo", "quasi-monte-carlo", "stagewise", "forward-backward", "nested"],
        Option(help="The quantizer. With a lognormal, stagewise and forward-backward miss means."),
    ] = "nested"
    order: Order = 2
    log_space: Annotated[bool, Option("--log-space", help="Quantize a lognormal's logarithm.")] = (
        False
    )
    shrinkage: Annotated[
        float | None,
        _text("Shrink correlations toward zero by this share. Default: toward an autoregression."),
    ] = None
    root: Annotated[str | None, _text("Today's value, or one a variable: 100,40. Default: 0.")] = (
        None
    )
    seed: Annotated[
        int, Option(min=0, max=2**32 - 1, help="The same seed gives the same result.")
    ] = 0

    def shape(self) -> "fb.Budget | fb.Topology":
        if (self.branching is None) == (self.scenarios is None):
            raise ValueError("Give either --branching, such as 4,3,2, or --scenarios.")
        if self.scenarios is not None:
            return fb.Budget(scenarios=self.scenarios)
        factors = str(self.branching).replace(",", " ").split()
        if not all(factor.isdecimal() for factor in factors):
            raise ValueError(
                f"--branching takes whole numbers, such as 4,3,2, not {self.branching!r}."
            )
        return fb.Topology(map(int, factors))

    def fit(self, paths: "fb.Paths") -> "fb.Paths | fb.Gaussian | fb.LogNormal":
        if self.model == "empirical":
            return paths
        from fbjax.processes.gaussian import fitted

        model: Any = fb.Gaussian if self.model == "gaussian" else fb.LogNormal
        process, description = fitted(model, paths, self.shrinkage)
        print(f"Fitted the {self.model} model to {len(paths):,} paths, with {description}.")
        return process

    def key(self) -> Any:
        import jax

        return jax.random.key(self.seed)

    def tree(self, source: "fb.Process | fb.Paths") -> "fb.Tree":
        return fb.quantize(
            source,
            self.shape(),
            self.method,
            key=self.key(),
            order=self.order,
            log_space=self.log_space,
            root=self._root(),
        )

    def _root(self) -> list[float] | None:
        try:
            return None if self.root is None else [float(part) for part in self.root.split(",")]
        except ValueError:
            raise ValueError(f"--root takes numbers, such as 100,40, not {self.root!r}.") from None


@dataclasses.dataclass
class Dialect:
    delimiter: Annotated[str | None, _text("The character between cells, or 'tab'.")] = None
    decimal: Annotated[str | None, _text("The decimal mark, '.' or ','.")] = None
    encoding: Annotated[str | None, _text("The code page, such as cp1250.")] = None
    header: Annotated[
        bool | None, Option("--header/--no-header", help="Whether a header comes first.")
    ] = None
    sheet: Annotated[str | None, _text("The sheet of an xlsx file.")] = None


@dataclasses.dataclass
class Reading(Dialect):
    columns: Annotated[str | None, _text("The value columns, by name or position: JAN,FEB.")] = None
    label: Annotated[str | None, _text("The column of path labels or dates, or 'none'.")] = None
    stage: Annotated[str | None, _text("The stage column, where a row is a stage.")] = None
    weight: Annotated[str | None, _text("The column of path weights, or 'none'.")] = None
    period: Annotated[str | None, _text("Cut a series by year, quarter, month, week or day.")] = (
        None
    )
    window: Annotated[int | None, _text("Cut a series into paths of this many rows.")] = None
    day_first: Annotated[
        bool | None, Option("--day-first/--month-first", help="How to read 01/02/2024.")
    ] = None

    def read(self, files: list[Path]) -> "fb.Paths":
        columns = self.columns and [name.strip() for name in self.columns.split(",")]
        paths = fb.read_paths(*files, **dataclasses.asdict(self) | {"columns": columns})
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

    spread = [p for p in own if p.name not in groups]
    spread += [p for group in groups.values() for p in inspect.signature(group).parameters.values()]  # type: ignore[arg-type]
    run.__signature__ = inspect.Signature([p.replace(kind=p.KEYWORD_ONLY) for p in spread])  # type: ignore[attr-defined]
    run.__annotations__ = {p.name: p.annotation for p in spread}
    return run
