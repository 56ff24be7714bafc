"""The versioned file of a policy: a NumPy archive of plain arrays."""

import io
import itertools
import json
import zipfile
import zlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from fbjax.basics.files import PathLike, check_size, read_bytes, replacing
from fbjax.basics.types import Floats
from fbjax.lattices.lattice import Lattice, checked_lattice
from fbjax.programs.cuts.graph import Graph
from fbjax.programs.cuts.pool import Cuts
from fbjax.programs.cuts.problem import AllCuts

FORMAT = "fbjax-policy"
VERSION = 1

_PREFIXES = ("", "program_")
_CUT_FIELDS = ("intercepts", "slopes", "states", "of_cost")  # the first fields of `Cuts`
_LATTICE_ARRAYS = ("values", "transitions", "root")
_LATTICE_HEADER = ("counts", "cycle", "stage_names", "variable_names")


class Inputs(NamedTuple):
    start: Floats  # flat
    args: tuple[Floats, ...]


class StoredPolicy(NamedTuple):
    """All that a policy's file holds."""

    graph: Graph
    cuts: AllCuts
    fingerprints: Sequence[Floats]  # by stage
    settings: dict[str, Any]  # the discount and the risk
    trained: Inputs
    defaults: Inputs  # the program's own at that time
    value: float


def write_policy(stored: StoredPolicy, path: PathLike) -> None:
    lattice = stored.graph.lattice
    header = {
        "format": FORMAT,
        "version": VERSION,
        "value": stored.value,
        "settings": stored.settings,
        "args": [len(stored.trained.args), len(stored.defaults.args)],
        **{name: getattr(lattice, name) for name in _LATTICE_HEADER},
    }
    arrays = {name: np.asarray(getattr(lattice, name)) for name in _LATTICE_ARRAYS}
    for prefix, inputs in zip(_PREFIXES, (stored.trained, stored.defaults), strict=True):
        arrays[f"{prefix}start"] = inputs.start
        arrays |= {f"{prefix}args_{i}": x for i, x in enumerate(inputs.args)}
    for t, (sets, groups) in enumerate(zip(stored.cuts, stored.graph.groups, strict=True)):
        arrays[f"fingerprint_{t}"] = stored.fingerprints[t]
        arrays[f"sets_{t}"] = groups[groups >= 0]
        arrays[f"sizes_{t}"] = np.array([len(cuts.ids) for cuts in sets])
        for i, name in enumerate(_CUT_FIELDS):
            arrays[f"{name}_{t}"] = np.concatenate([cuts[i] for cuts in sets])
    check_size(f"The policy for {path}", sum(x.nbytes for x in arrays.values()))
    with replacing(path) as temporary, open(temporary, "wb") as file:
        np.savez_compressed(file, header=json.dumps(header), **arrays)  # type: ignore[arg-type]


def read_policy(path: PathLike) -> StoredPolicy:
    data, start = read_bytes(path), f"Cannot load the policy {path}:"
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            size = sum(entry.file_size for entry in archive.infolist())
        check_size(path, size)
        with np.load(io.BytesIO(data), allow_pickle=False) as archive:
            arrays = dict(archive)
        header = json.loads(str(arrays.get("header", "{}")))
    except (zipfile.BadZipFile, zlib.error, ValueError, OSError, EOFError, RuntimeError) as error:
        raise ValueError(
            f"{start} it is cut off, damaged or no NumPy archive ({error}). Restore it, or train "
            "the policy again."
        ) from None
    if not isinstance(header, dict) or header.get("format") != FORMAT:
        raise ValueError(f"{start} it was not written by `Policy.save`.")
    if header.get("version") != VERSION:
        raise ValueError(
            f"{start} it has version {header.get('version')!r}, and this fbjax reads up to "
            f"{VERSION}. Upgrade fbjax."
        )
    try:
        return _stored(header, arrays)
    except (KeyError, IndexError, TypeError, ValueError) as error:
        raise ValueError(f"{start} a part is missing or damaged ({error}). Restore it.") from None


def _stored(header: Mapping[str, Any], arrays: Mapping[str, Any]) -> StoredPolicy:
    static: dict[str, Any] = {name: header[name] for name in _LATTICE_HEADER}
    static = {name: tuple(x) if isinstance(x, list) else x for name, x in static.items()}
    lattice = Lattice(**{name: arrays[name] for name in _LATTICE_ARRAYS}, **static)
    graph, cuts = Graph(checked_lattice(lattice)), []
    for t, groups in enumerate(graph.groups):
        fields, sizes = [arrays[f"{name}_{t}"] for name in _CUT_FIELDS], arrays[f"sizes_{t}"]
        if any(len(x) != sizes.sum() or not np.isfinite(x).all() for x in fields):
            raise ValueError(f"the cuts of stage {t}")
        ends = itertools.pairwise([0, *sizes.cumsum()])
        sets = [Cuts._make((*(x[a:b] for x in fields), np.arange(b - a))) for a, b in ends]
        firsts = np.unique(groups[groups >= 0], return_index=True)[1]  # a node of each group
        cuts.append([sets[i] for i in arrays[f"sets_{t}"][firsts]])
    trained, defaults = (
        Inputs(arrays[f"{prefix}start"], tuple(arrays[f"{prefix}args_{i}"] for i in range(count)))
        for prefix, count in zip(_PREFIXES, header["args"], strict=True)
    )
    fingerprints = [arrays[f"fingerprint_{t}"] for t in range(len(graph))]
    value = float(header["value"])
    return StoredPolicy(graph, cuts, fingerprints, header["settings"], trained, defaults, value)
