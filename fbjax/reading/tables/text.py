"""Splitting delimited text into rows."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from fbjax.basics.files import decode
from fbjax.reading.options import Dialect
from fbjax.reading.tables.grids import Grid, Row, from_rows

_LEADING_COMMENTS = re.compile(rb"(?:(?:#(?![,;\t|]|N/A)[^\n]*)?\n)*(?=#[^\n]*\n(?!#))")


class Text(NamedTuple):
    """A file's text. Lines that are left out are empty, so that the others keep their numbers."""

    name: str
    data: bytes  # in UTF-8, with a line feed between the lines
    delimiter: str
    notes: list[str]

    def grid(self, rows: Iterable[Row] | None = None) -> Grid:
        cells = from_rows(self.name, self.rows() if rows is None else rows)
        usual_decimal = "." if self.delimiter in ", " else None
        return Grid(self.name, cells, usual_decimal=usual_decimal, notes=list(self.notes))

    def rows(self, content: str | None = None, first: int = 1) -> Iterator[Row]:
        """Split all lines into cells, or only the lines of `content`, numbered from `first`."""
        lines: Iterable[str] = io.StringIO(self.data.decode() if content is None else content, "\n")
        if self.delimiter == " ":
            lines = (line.replace("\t", " ").strip() for line in lines)
        reader = csv.reader(lines, delimiter=self.delimiter, skipinitialspace=True)
        try:
            for row in reader:
                if any(row):
                    yield first - 1 + reader.line_num, row
        except csv.Error as error:
            raise ValueError(
                f"{self.name}, line {first - 1 + reader.line_num}: {error}. Look for an unclosed "
                "quote, or leave that line out with --skip."
            ) from None


def read_text(name: str, data: bytes, dialect: Dialect) -> Text:
    data, assumed = _as_utf8(name, data, dialect.encoding)
    notes = [f"{name} is not UTF-8; its names were read as Windows-1252 (--encoding)."] * assumed
    if dialect.skip:
        lines = enumerate(data.split(b"\n"), 1)
        data = b"\n".join(b"" if dialect.skips(number) else line for number, line in lines)
    delimiter, top = dialect.delimiter, data[:100_000].decode(errors="ignore")
    if declared := re.match(r'"?sep=(.)"?[^\w\n]*\n', top, re.IGNORECASE):
        delimiter, data = delimiter or declared[1], data[len(declared[0].encode()) - 1 :]
    # The last comment stays for now, as it may be the header.
    if (comments := _LEADING_COMMENTS.match(data)) and comments[0].strip():
        count = comments[0].count(b"\n")
        data = b"\n" * count + data[comments.end() :]
        notes.append(f"Left out lines 1 to {count} of {name}: comments.")
    return Text(name, data, delimiter or _delimiter(name, data), notes)


def _as_utf8(name: str, data: bytes, encoding: str | None) -> tuple[bytes, bool]:
    """The text in UTF-8 with line feeds, and whether its code page had to be assumed."""
    plain = data.removeprefix(codecs.BOM_UTF8)
    if encoding is None and plain.isascii():  # as most large files are, which spares two copies
        plain = plain.replace(b"\r\n", b"\n") if b"\r" in plain else plain
        if not any(control in plain for control in b"\0\r\x1a"):
            return plain, False
    content, assumed = decode(name, data, encoding)
    content = content.replace("\r\n", "\n") if "\r" in content else content
    if any(end in content for end in "\r\x85\u2028"):
        content = re.sub("\r+\n|[\r\x85\u2028]", "\n", content)
    return content.encode(), assumed


def _delimiter(name: str, data: bytes) -> str:
    """The first candidate that splits most lines alike. Commas, maybe decimal, come late."""
    head = b"\n".join(data[:1_000_000].split(b"\n", 200)[:200]).decode(errors="ignore")
    head = re.sub(r"\A\s*# [^\n]*\n(?=.)", "", head)
    for candidate in "\t;|, ":
        if candidate not in head:
            continue
        try:
            widths = [len(row) for _, row in Text(name, b"", candidate, []).rows(head)]
        except ValueError:
            continue
        if sum(width > 1 for width in widths) <= len(widths) / 2:
            continue
        # Tabs and spaces that are mixed line up with the titles only as plain blanks.
        words = {len(line.split()) for line in head.splitlines() if line.strip()}
        if candidate == "\t" and widths[0] != widths[-1] and len(words) == 1:
            return " "
        common = Counter(widths).most_common(1)[0][0]
        if candidate in ", " and widths[0] == 1 and common == 2 and widths.count(1) == 1:
            raise ValueError(
                f"{name}: line 1 has one cell and the others two. For one column of numbers pass "
                "--delimiter ';', and for two columns under a title pass --delimiter "
                f"'{candidate}'."
            )
        return candidate
    return ";" if re.search(r"\d,\d", head) else ","
