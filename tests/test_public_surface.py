"""Programs written against a release must keep working.

`python -m tests.test_public_surface` prints today's surface. Add its new lines to the fixture at a
release, and never remove one.
"""

import dataclasses
import inspect

import typer

import fbjax as fb
from fbjax.cli import app
from fbjax.reading.options import Dialect, Layout
from tests.support import FIXTURES

RESULTS = ("Distance", "Bound", "Plan", "ClosedForm", "Evaluation", "Process")
RESULTS += ("Solution", "Realised", "Policy")


def arguments(name, function):
    for position, p in enumerate(inspect.signature(function).parameters.values()):
        place = "keyword" if p.kind is p.KEYWORD_ONLY else position
        if p.name != "self":
            yield f"{name}({p.name}) {place}" + ("" if p.default is p.empty else " optional")


def surface():
    for module in (fb, fb.bounds, fb.inventory):
        for short in module.__all__:
            thing, name = getattr(module, short), f"{module.__name__}.{short}"
            yield name
            if callable(thing) and short not in RESULTS:
                yield from arguments(name, thing)
            if not inspect.isclass(thing):
                continue
            for member in sorted({*dir(thing), *getattr(thing, "__dataclass_fields__", ())}):
                if not member.startswith("_"):
                    yield f"{name}.{member}"
                    if callable(method := getattr(thing, member, None)):
                        yield from arguments(f"{name}.{member}", method)
    for field in (*dataclasses.fields(Layout), *dataclasses.fields(Dialect)):
        yield f"fbjax.read_paths({field.name}) keyword optional"
    for name, command in typer.main.get_command(app).commands.items():
        for parameter in command.params:
            flags = (*parameter.opts, *parameter.secondary_opts)
            yield from (f"fbjax {name} {flag}" for flag in flags if flag.startswith("-"))


def test_nothing_released_is_lost():
    released = (FIXTURES / "public-surface.txt").read_text().splitlines()
    today = {form for line in surface() for form in (line, line.removesuffix(" optional"))}
    assert released and not set(released) - today


if __name__ == "__main__":
    print(*surface(), sep="\n")
