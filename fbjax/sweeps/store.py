"""A sweep's folder: its spec, a journal of finished batches, and the final table."""

import codecs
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
from fbjax.basics.arguments import warn
from fbjax.basics.files import PathLike, replacing
from fbjax.sweeps.spec import MAX_CASES, PROVENANCE, Spec

FORMAT = "fbjax-sweep"
VERSION = 2
MANIFEST, JOURNAL, RESULTS = "sweep.json", "journal.jsonl", "results.csv"


class Store:
    """The only writer of a folder. A batch is one line, so it is recorded whole or redone."""

    def __init__(self, folder: PathLike, spec: Spec) -> None:
        self.folder, self._cases = Path(folder), len(spec)
        self.folder.mkdir(parents=True, exist_ok=True)
        manifest = {"format": FORMAT, "version": VERSION, "fbjax": fbjax.__version__}
        manifest["spec"] = dataclasses.asdict(spec)
        if (self.folder / MANIFEST).exists():
            if _manifest(self.folder)[0] != manifest:
                raise ValueError(
                    f"{folder} holds the results of another spec, function or fbjax version. They "
                    "are left as they are: choose a new folder."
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

    def finished(self, retry_failed: bool = False) -> NDArray[np.bool_]:
        """Find the cases that need not run. A line that an interruption cut short is dropped."""
        done, length, ended = np.zeros(self._cases, bool), 0, True
        for rows, line in _batches(self.folder, self._cases):
            done[[row["case"] for row in rows if row["status"] == "ok" or not retry_failed]] = True
            length, ended = length + len(line), line.endswith(b"\n")
        self._journal.truncate(length)
        if not ended:  # an editor may have stripped it
            self._journal.write(b"\n")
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


def _manifest(folder: Path) -> tuple[dict[str, Any], int]:
    """The manifest, and the number of cases in its spec."""
    try:
        manifest = json.loads((folder / MANIFEST).read_bytes())
        known, newer = manifest["format"] == FORMAT, manifest["version"] > VERSION
        cases = 0 if newer else len(Spec(**manifest["spec"]))
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError, FileNotFoundError):
        known = False
    if not known:
        raise ValueError(f"{folder} is not a sweep's folder: its {MANIFEST} is missing or damaged.")
    if newer:
        raise ValueError(
            f"{folder} has format version {manifest['version']}, above {VERSION}. Upgrade fbjax."
        )
    return manifest, cases


def _batches(folder: Path, cases: int) -> Iterator[tuple[list[dict[str, Any]], bytes]]:
    seen = np.zeros(min(cases, MAX_CASES), bool)
    with (folder / JOURNAL).open("rb") as journal:
        for number, line in enumerate(journal, 1):
            wide = number == 1 and line.strip(b"\0") and b"\0" in line[:4]  # UTF-16 or UTF-32
            if wide or b"\r" in line.strip():
                raise ValueError(
                    f"{folder / JOURNAL} has another encoding or line end than it was written "
                    "with. Save it as UTF-8, with Unix or Windows line ends."
                )
            rows = _rows(line, seen)
            if rows is None and line.endswith(b"\n"):
                raise ValueError(
                    f"{folder / JOURNAL}, line {number} is damaged or repeats a case. Delete that "
                    "line, and run the sweep again to redo any missing cases."
                )
            if rows is not None:
                yield rows, line


def _rows(line: bytes, seen: NDArray[np.bool_]) -> list[dict[str, Any]] | None:
    """A line's rows; None unless each is a case that has not succeeded before."""
    try:
        rows = json.loads(line) if line.removeprefix(codecs.BOM_UTF8).strip() else []
        cases = [row["case"] for row in rows if row["status"] in ("ok", "failed")]
    except (ValueError, KeyError, TypeError, RecursionError):
        return None
    new = {case for case in cases if type(case) is int and 0 <= case < len(seen) and not seen[case]}
    if not isinstance(rows, list) or len(new) < len(rows):
        return None
    seen[cases] = [row["status"] == "ok" for row in rows]
    return rows


def load_sweep(folder: PathLike) -> pd.DataFrame:
    """The table of a sweep, a row a case. For an unfinished sweep, the rows so far."""
    folder = Path(folder)
    manifest, cases = _manifest(folder)
    finished = (folder / RESULTS).exists()
    frames, rows = [], []
    for batch, _ in _batches(folder, cases):
        rows += batch
        if len(rows) >= 1000:  # columns take far less memory than dictionaries
            frames.append(pd.DataFrame(rows))
            rows = []
    frames += [pd.DataFrame(rows)] if rows else []
    table = pd.concat(frames) if frames else pd.DataFrame({"case": []})
    table = table.drop_duplicates("case", keep="last")  # a retried case replaces its failure
    if finished and (found := len(table)) < cases:
        warn(
            f"The sweep in {folder} had finished, but its {JOURNAL} holds only {found:,} of "
            f"{cases:,} cases. Run the sweep again to redo the others."
        )
    table = table.sort_values("case", ignore_index=True)
    if manifest["version"] > 1:
        # Put the results before the columns about the run, even if the first case had none.
        about_run = [name for name in PROVENANCE if name in table]
        table = table[[*table.columns.drop(about_run), *about_run]]
    return table
