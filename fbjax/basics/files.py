"""Reading and writing whole files safely."""

import codecs
import contextlib
import os
import uuid
from collections.abc import Iterator
from pathlib import Path

PathLike = str | os.PathLike[str]

MAX_FILE_BYTES = 2**30

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def check_size(name: PathLike, size: int) -> None:
    if size > MAX_FILE_BYTES:
        raise ValueError(
            f"{name} holds {size / 2**30:.1f} GiB, above the limit of {MAX_FILE_BYTES / 2**30:g} "
            "GiB. Use part of it, or load it yourself and pass arrays."
        )


def read_bytes(path: PathLike) -> bytes:
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"Expected a file name, not a {type(path).__name__}.")
    check_size(path, size := os.stat(path).st_size)
    with open(path, "rb") as file:
        # A pipe has no size to check beforehand.
        data = file.read() if size and os.path.isfile(path) else file.read(MAX_FILE_BYTES + 1)
    check_size(path, len(data))
    return data


def decode(name: PathLike, data: bytes, encoding: str | None = None) -> tuple[str, bool]:
    """The text, and whether its code page had to be assumed."""
    encoding = next((marked for mark, marked in _MARKS if data.startswith(mark)), encoding)
    head = data[:200]
    if encoding is None and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    for attempt in [encoding] if encoding else ["utf-8", "cp1252"]:
        try:
            text = data.decode(attempt).lstrip("\ufeff").rstrip("\x1a")
        except UnicodeError:
            continue
        except LookupError:
            raise ValueError(f"Unknown encoding {attempt!r}. Try utf-8 or cp1252.") from None
        if "\0" not in text:
            return text, attempt == "cp1252" and not encoding
    raise ValueError(
        f"{name} is not {encoding or 'UTF-8, UTF-16 or Windows-1252'} text. If it is text in "
        "another code page, name that with --encoding."
    )


def check_writable(path: PathLike) -> None:
    if Path(path).is_dir() or os.path.basename(path) in ("", "."):
        raise IsADirectoryError(f"Cannot write {path}: it names a folder. Add a file name.")
    path = Path(path)
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: create the folder {path.parent} first.")


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """A temporary name to write to, which replaces `path` only once it is complete."""
    check_writable(path)
    if Path(path).exists() and not Path(path).is_file():
        yield Path(path)  # a device or a pipe must be written to, never replaced
        return
    target = Path(path).resolve()
    temporary = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        yield temporary
        with open(temporary, "rb+") as file:
            os.fsync(file.fileno())
        if target.exists():
            temporary.chmod(target.stat().st_mode)
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)
