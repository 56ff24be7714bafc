"""Telling trees and lattices from tables of paths, by what a file holds."""

import dataclasses
import re
from pathlib import Path

import fbjax as fb
from fbjax.cli.options import Dialect


def _start(path: Path) -> bytes:
    if not path.is_file():  # a pipe can be read only once
        return b""
    with path.open("rb") as file:
        return file.read(2**16).replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xfe\xff \t\r\n")


def _is_json(path: Path) -> bool:
    return _start(path).startswith(b"{") or path.suffix.lower() == ".json"


def holds_nodes(path: Path) -> bool:
    header = re.compile(rb"\b(?:parent|pred|predecessor|ancestor)\b|^TYPE\s+TREE", re.I | re.M)
    return _is_json(path) or bool(header.search(_start(path)[:2000]))


def load_nodes(path: Path, dialect: Dialect) -> "fb.Tree | fb.Lattice":
    """A tree or a lattice."""
    if b'"fbjax-lattice"' in _start(path):
        return fb.load_lattice(path)
    if _is_json(path) or not (path.is_file() or path.suffix):
        return fb.load_tree(path)
    options = {field.name: getattr(dialect, field.name) for field in dataclasses.fields(Dialect)}
    return fb.read_nodes(path, **options)
