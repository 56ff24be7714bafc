"""A command's output files. They are checked before long work, so that no file is lost."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import fbjax as fb
from fbjax.basics.files import check_writable


class FileKind(NamedTuple):
    name: str
    start: bytes  # a pattern for how such a file begins
    is_json: bool = False


_NODE_COLUMNS = rb"node[,\t]parent[,\t]name[,\t]stage[,\t]stage_name[,\t]probability[,\t]absolute_"
_ORDERS = rb"[^\n]*[,\t]\"?order of "

TREE = FileKind("a tree file", rb'\s*\{\s*"format": "fbjax-tree"', True)
LATTICE = FileKind("a lattice file", rb'\s*\{\s*"format": "fbjax-lattice"', True)
MSP_LATTICE = FileKind("an MSPFormat lattice", rb'\{\n  "0": \{"stage": 0, "state"', True)
LATTICE_NODES = FileKind("a lattice's node table", rb"node[,\t]stage[,\t]stage_name[,\t]absolute_")
TRANSITIONS = FileKind("a transition table", rb"stage[,\t]from_node[,\t]to_node[,\t]")
NODE_TABLE = FileKind("a node table", b"(?!" + _ORDERS + b")" + _NODE_COLUMNS)
DECISIONS = FileKind("a table of decisions", _NODE_COLUMNS + _ORDERS)
SCENARIO_TABLE = FileKind("a scenario table", rb"scenario[,\t]probability[,\t].*?\nROOT_0")
PATHS = FileKind("a table of scenarios", rb"scenario[,\t](?:stage[,\t])?probability[,\t]")
SCENRED = FileKind("a SCENRED2 tree", rb"TYPE TREE\nNODES")
PICTURE = FileKind("a picture", rb"\x89PNG")
SECOND_PICTURE = PICTURE._replace(name="a second picture")


def check_outputs(inputs: Sequence[Path], outputs: dict[FileKind, str | None], force: bool) -> None:
    """Refuse to replace an input, another output or, without `force`, a file of another kind."""
    taken = {path.resolve() for path in inputs}
    for kind, name in outputs.items():
        if not name:
            continue
        check_writable(name)
        path = Path(name)
        is_picture = kind.start == PICTURE.start
        if is_picture:
            from fbjax.plots.style import picture_format

            picture_format(path)
        elif not kind.is_json and kind is not SCENRED:
            from fbjax.handover.node_tables import table_separator

            table_separator(path)
        elif path.suffix.lower() in (".csv", ".xlsx", ".parquet"):
            raise ValueError(
                f"{path} would hold no table. For CSV, use an option such as --node-table."
            )
        if path.resolve() in taken:
            raise ValueError(f"{path} is already an input or an output. Choose another name.")
        taken.add(path.resolve())
        named_as_picture = is_picture and path.suffix
        if not force and not named_as_picture and _is_foreign(path, kind):
            raise ValueError(
                f"{path} exists and is not {kind.name} from fbjax. If it is an input, give the "
                "output a name of its own. To replace it, add --force."
            )


def write(path: str | None, save: Callable[[str], None]) -> None:
    """Write an output, if the user has asked for it. Otherwise its modules are never imported."""
    if path:
        save(path)
        print(f"Wrote {path}")


def write_table(path: str | None, table: Callable[[], Any]) -> None:
    write(path, lambda file: fb.save_table(table(), file))


def write_picture(path: str | None, draw: Callable[[], Any]) -> None:
    if path:
        from fbjax.plots.style import save_figure

        write(path, lambda file: save_figure(draw(), file))


def _is_foreign(path: Path, kind: FileKind) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        start = file.read(2**22).removeprefix(b"\xef\xbb\xbf")
    return bool(start) and not re.match(kind.start, start, re.DOTALL)
