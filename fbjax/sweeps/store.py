"""A sweep's folder: its spec, a journal of finished batches, and the final table."""

import dataclasses
import json
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

import fbjax
from fbjax._files import PathLike, replacing
from fbjax.sweeps.spec import Spec

FORMAT = "fbjax-sweep"
VERSION = 1
MANIFEST, JOURNAL, RESULTS = "sweep.json", "journal.jsonl", "results.csv"


class Store:
    """The only writer of a folder. A batch is one line, so it is recorded whole or redone."""

    def __init__(self, folder: PathLike, spec: Spec) -> None:
        self.folder, self._cases = Path(folder), len(spec)
        self.folder.mkdir(parents=True, exist_ok=True)
        manifest = {
            "format": FORMAT,
            "version": VERSION,
            "fbjax": fbjax.__version__,
            "spec": dataclasses.asdict(spec),
        }
        if (self.folder / MANIFEST).exists():
            if _manifest(self.folder) != manifest:
                raise ValueError(
                    f"{folder} holds the results of another spec or fbjax version. They are left "
                    "as they are: choose a new folder."
                )
        elif any((self.folder / name).exists() for name in (JOURNAL, RESULTS)):
            raise ValueError(f"{folder} holds results but no {MANIFEST}. Choose a new folder.")
        else:
            with replacing(self.folder / MANIFEST) as temporary:
                temporary.write_text(json.dumps(manifest, indent=2) + "\n")
        self._journal = (self.folder / JOURNAL).open("ab")
        if sys.platform != "win32":
            import fcntl

            try:
                fcntl.flock(self._journal, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                self.close()
                raise ValueError(
                    f"Another sweep is running in {folder}. Wait for it or stop it."
                ) from None

    def finished(self) -> NDArray[np.bool_]:
        """Which cases are recorded. A line that an interruption cut short is dropped."""
        done, length = np.zeros(self._cases, bool), 0
        for rows, size in _batches(self.folder):
            done[[row["case"] for row in rows]] = True
            length += size
        self._journal.truncate(length)
        return done

    def record(self, rows: list[dict[str, Any]]) -> None:
        self._journal.write(json.dumps(rows).encode() + b"\n")
        self._journal.flush()
        os.fsync(self._journal.fileno())

    def write_table(self) -> None:
        with replacing(self.folder / RESULTS) as temporary:
            load_sweep(self.folder).to_csv(temporary, index=False)

    def close(self) -> None:
        self._journal.close()


def _manifest(folder: Path) -> dict[str, Any]:
    try:
        manifest = json.loads((folder / MANIFEST).read_bytes())
        known, newer = manifest["format"] == FORMAT, manifest["version"] > VERSION
    except (ValueError, KeyError, TypeError, RecursionError, FileNotFoundError):
        known = newer = False
    if not known:
        raise ValueError(f"{folder} is not a sweep's folder: its {MANIFEST} is missing or damaged.")
    if newer:
        raise ValueError(
            f"{folder} has format version {manifest['version']}, above {VERSION}. Upgrade fbjax."
        )
    return manifest


def _batches(folder: Path) -> Iterator[tuple[list[dict[str, Any]], int]]:
    with (folder / JOURNAL).open("rb") as journal:
        for number, line in enumerate(journal, 1):
            if not line.endswith(b"\n"):
                return
            try:
                rows = json.loads(line)
                sound = all(type(row["case"]) is int for row in rows)
            except (ValueError, KeyError, TypeError, RecursionError):
                sound = not line.strip()
                rows = []
            if not sound:
                raise ValueError(
                    f"{folder / JOURNAL}, line {number} is damaged. Delete that line, and run the "
                    "sweep again to redo its cases."
                )
            yield rows, len(line)


def load_sweep(folder: PathLike) -> pd.DataFrame:
    """The table of a sweep, a row a case. For an unfinished sweep, the rows so far."""
    folder = Path(folder)
    _manifest(folder)
    frames, rows = [], []
    for batch, _ in _batches(folder):
        rows += batch
        if len(rows) >= 1000:  # columns take far less memory than dictionaries
            frames.append(pd.DataFrame(rows))
            rows = []
    frames += [pd.DataFrame(rows)] if rows else []
    if not frames:
        return pd.DataFrame({"case": []})
    return pd.concat(frames).sort_values("case", ignore_index=True)
