"""The versioned file of a policy: a NumPy archive of plain arrays."""

import dataclasses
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
from fbjax.programs.cuts.planes import Cuts

FORMAT = "fbjax-policy"
VERSION = 1

_PREFIXES = ("", "program_")
_CUT_FIELDS = Cuts._fields[:4]


class Inputs(NamedTuple):
    start: Floats  # flat
    args: tuple[Floats, ...]


class Stored(NamedTuple):
    lattice: Lattice
    cuts: Sequence[Sequence[Cuts]]  # by stage, for each node that can be reached
    fingerprints: Sequence[Floats]  # by stage
    settings: dict[str, Any]  # the discount and the risk
    trained: Inputs
    defaults: Inputs  # the program's own at that time
    value: float


def write_policy(stored: Stored, path: PathLike) -> None:
    lattice = stored.lattice
    header = {
        "format": FORMAT,
        "version": VERSION,
        "value": stored.value,
        "settings": stored.settings,
        "args": [len(stored.trained.args), len(stored.defaults.args)],
        **{
            name: getattr(lattice, name)
            for name in ("counts", "cycle", "stage_names", "variable_names")
        },
    }
    arrays = {
        name: np.asarray(getattr(lattice, name)) for name in ("values", "transitions", "root")
    }
    for prefix, inputs in zip(_PREFIXES, (stored.trained, stored.defaults), strict=True):
        arrays[f"{prefix}start"] = inputs.start
        arrays |= {f"{prefix}args_{i}": x for i, x in enumerate(inputs.args)}
    for t, (by_node, fingerprint) in enumerate(zip(stored.cuts, stored.fingerprints, strict=True)):
        sets = list({id(cuts): cuts for cuts in by_node}.values())  # nodes may share theirs
        arrays[f"fingerprint_{t}"] = fingerprint
        arrays[f"sets_{t}"] = np.array([[id(x) for x in sets].index(id(cuts)) for cuts in by_node])
        arrays[f"sizes_{t}"] = np.array([len(cuts.serials) for cuts in sets])
        arrays |= {
            f"{name}_{t}": np.concatenate([getattr(x, name) for x in sets]) for name in _CUT_FIELDS
        }
    check_size(f"The policy for {path}", sum(x.nbytes for x in arrays.values()))
    with replacing(path) as temporary, open(temporary, "wb") as file:
        np.savez_compressed(file, header=json.dumps(header), **arrays)  # type: ignore[arg-type]


def read_policy(path: PathLike) -> Stored:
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


def _stored(header: Mapping[str, Any], arrays: Mapping[str, Any]) -> Stored:
    names: dict[str, Any] = {
        name: header[name] and tuple(header[name]) for name in ("stage_names", "variable_names")
    }
    lattice = Lattice(
        arrays["values"], arrays["transitions"], arrays["root"], tuple(header["counts"])
    )
    lattice = checked_lattice(dataclasses.replace(lattice, cycle=header["cycle"], **names))
    cuts, stages = [], range(lattice.stages + (not lattice.cycle))
    for t in stages:
        fields, sizes = [arrays[f"{name}_{t}"] for name in _CUT_FIELDS], arrays[f"sizes_{t}"]
        if any(len(x) != sizes.sum() or not np.isfinite(x).all() for x in fields):
            raise ValueError(f"the cuts of stage {t}")
        ends = itertools.pairwise([0, *sizes.cumsum()])
        sets = [Cuts._make((*(x[a:b] for x in fields), np.arange(b - a))) for a, b in ends]
        cuts.append([sets[i] for i in arrays[f"sets_{t}"]])
    trained, defaults = (
        Inputs(arrays[f"{prefix}start"], tuple(arrays[f"{prefix}args_{i}"] for i in range(count)))
        for prefix, count in zip(_PREFIXES, header["args"], strict=True)
    )
    fingerprints = [arrays[f"fingerprint_{t}"] for t in stages]
    value = float(header["value"])
    return Stored(lattice, cuts, fingerprints, header["settings"], trained, defaults, value)
