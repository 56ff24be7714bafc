"""`fbjax inventory`."""

from pathlib import Path
from typing import Annotated, Any, Literal

from typer import Argument, Option

import fbjax as fb
from fbjax.cli.console import print_branching, print_table, progress_bar, start_jax
from fbjax.cli.options import Building, Force, Plot, Reading, option_groups, output
from fbjax.cli.outputs import DECISIONS, PICTURE, check_outputs, write_picture, write_table

_BY_STAGE = "One number, or one a stage (1.5,1.3); put ';' between products."


@option_groups
def inventory(
    building: Building,
    reading: Reading,
    files: Annotated[list[Path] | None, Argument(help="Observed demand, a file a product.")] = None,
    pattern: Literal["constant", "rising", "falling", "life-cycle"] | None = Option(
        None, help="Instead of files, a demand pattern."
    ),
    stages: int | None = Option(
        None, help="A pattern's stages. Default: the branching's, or 6.", min=1
    ),
    rapid_price: str = Option(
        "1.5", help=f"The price of a shortage; an order costs 1. {_BY_STAGE}"
    ),
    retention: str = Option("0.9", help="The share of stock that survives a stage."),
    selling_price: str | None = Option(None, help="Report profit at this price."),
    capacity: str | None = Option(None, help="The most stock of each product."),
    shared_capacity: str | None = Option(None, help="The most stock of all products together."),
    allow_returns: bool = Option(False, "--allow-returns", help="Let orders be negative."),
    out: str | None = output("Write each node's decisions here, as CSV."),
    plot: Plot = None,
    force: Force = False,
) -> None:
    """Plan orders under uncertain demand. By default all stages branch alike."""
    start_jax()
    from fbjax.inventory.problem import demand_pattern, terms_for
    from fbjax.plots.plan import plot_plan
    from fbjax.processes.paths import shape_of

    if bool(files) == bool(pattern):
        raise ValueError("Give either demand files or --pattern.")
    check_outputs(files or [], {PICTURE: plot, DECISIONS: out}, force)
    problem = fb.inventory.Problem(
        _numbers("--rapid-price", rapid_price),
        _numbers("--retention", retention),
        _numbers("--capacity", capacity),
        shared_capacity=_numbers("--shared-capacity", shared_capacity),
        selling_price=_numbers("--selling-price", selling_price or "0"),
        allow_returns=allow_returns,
    )
    unshaped = (building.branching, building.scenarios, building.nodes) == (None, None, None)
    source: Any
    if pattern:
        given = building.shape() if building.branching else None
        height = stages or (given.stages if isinstance(given, fb.Topology) else 6)
        source = demand_pattern(pattern, height, building.model)
    else:
        source = building.fit(reading.read(files or []))
    source = building.from_today(source)
    shape = shape_of(source)
    terms_for(problem, shape[0], shape[1], float)
    if unshaped:
        building.branching = _even_branching(shape[0])
    with progress_bar(3) as bar:
        bar.step(f"Quantizing by {building.method}")
        tree = building.tree(source)
        bar.step("Solving")
        plan = fb.inventory.solve(problem, tree)
        bar.step("Evaluating")
        print_branching(tree)
        _print_plan(tree, plan)
        _print_values(problem, source, tree, plan, building, profit=selling_price is not None)
    write_table(out, lambda: _node_decisions(tree, plan))
    write_picture(plot, lambda: plot_plan(tree, plan))


def _even_branching(stages: int) -> str:
    """Spread up to 4,096 scenarios evenly, as a stage with no branches holds no safety stock."""
    factor = max([2, *(b for b in range(3, 11) if b**stages <= 4096)])
    return ",".join(str(factor if t < 12 else 1) for t in range(stages))


def _numbers(option: str, text: str | None) -> Any:
    if text is None:
        return None
    try:
        products = [[float(number) for number in product.split(",")] for product in text.split(";")]
        return list(zip(*products, strict=True))
    except ValueError:
        raise ValueError(f"Cannot read {option} {text!r}. {_BY_STAGE}") from None


def _products(tree: "fb.Tree") -> list[str]:
    return list(tree.variable_names or [f"product {d + 1}" for d in range(tree.dim)])


def _print_plan(tree: "fb.Tree", plan: "fb.inventory.Plan") -> None:
    from fbjax.handover.node_tables import stage_titles
    from fbjax.plots.plan import plan_by_stage

    summary, products = plan_by_stage(tree, plan), _products(tree)
    print(f"Expected amounts on a tree of {tree.topology.scenarios:,} scenarios:")
    rows = [
        [product, stage, *(f"{amounts[0, t, d]:,.2f}" for amounts in summary.values())]
        for d, product in enumerate(products)
        for t, stage in enumerate(stage_titles(tree))
    ]
    print_table(["product", "stage", *summary], rows)
    orders = map("{:,.2f} of {}".format, plan.orders[0], products)
    print(f"Order today: {', '.join(orders)}")


def _print_values(
    problem: "fb.inventory.Problem",
    source: Any,
    tree: "fb.Tree",
    plan: "fb.inventory.Plan",
    building: Building,
    profit: bool,
) -> None:
    from fbjax.inventory.closed import closed_form_quietly

    name, sign = ("profit", 1) if profit else ("cost", -1)
    earned = fb.inventory.evaluate(problem, tree, source, plan=plan, key=building.seed)
    fitted = building.model != "empirical"
    where = "on fresh paths of the model" if fitted else "on the paths that built the tree"
    print(f"Expected {name} on the tree (optimistic): {sign * plan.value:,.2f}")
    margin = 1.96 * earned.stderr
    print(f"Expected {name} {where}: {sign * earned.value:,.2f} ± {margin:,.2f} (95%)")
    if isinstance(source, fb.Gaussian | fb.LogNormal):
        best = closed_form_quietly(problem, source)
        found = f"{sign * best.value:,.2f}" if best.applies else f"does not apply, as {best.reason}"
        print(f"Best possible {name}, in closed form: {found}")


def _node_decisions(tree: "fb.Tree", plan: "fb.inventory.Plan") -> Any:
    table = fb.node_table(tree)
    decisions = {"order": plan.orders, "stock": plan.stock, "shortage": plan.shortage}
    for name, amounts in decisions.items():
        table[[f"{name} of {product}" for product in _products(tree)]] = amounts
    return table
