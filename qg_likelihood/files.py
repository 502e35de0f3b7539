"""Finding, reading and safely writing files."""

import codecs
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from qg_likelihood.errors import InputError

PathLike = str | os.PathLike[str]


def shipped(*parts: str) -> Path:
    """A file under ``yaml/`` or ``data/``: in the wheel, or else in the checkout."""
    package = Path(__file__).resolve().parent
    in_wheel = package / "shipped"
    return (in_wheel if in_wheel.is_dir() else package.parent).joinpath(*parts)


def find(path: PathLike, name: str) -> Path:
    """The absolute path of an existing file, with ``~`` expanded."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"the {name} must be the path of a file, not {path!r}.")
    resolved = Path(path).expanduser().resolve()
    if not resolved.is_file():
        raise InputError(
            f"there is no {name} at {resolved}. Check the path; a relative one starts "
            f"from the working directory."
        )
    return resolved


def read_text(path: Path) -> str:
    """Read text as editors and spreadsheets save it: UTF-8, UTF-16 or a code page.

    Undecodable bytes become U+FFFD, which is harmless in a comment and is refused in a
    number.
    """
    raw = path.read_bytes()
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16", errors="replace")
    if b"\0" in raw:
        raise InputError(f"{path} is not a text file. Save it as UTF-8 text.")
    return raw.decode("utf-8-sig", errors="replace")


def prepare_output(path: PathLike, *, overwrite: bool) -> Path:
    """Check that `path` may be written, and make its folder. Call it before long work."""
    path = Path(path).expanduser()
    if path.is_dir():
        raise InputError(f"{path} is a folder; give the name of a file.")
    if path.exists() and not overwrite:
        raise InputError(
            f"{path} exists. Choose another name, or replace it with --force "
            f"(overwrite=True in Python)."
        )
    path.parent.mkdir(parents=True, exist_ok=True)
    return path


@contextmanager
def atomic_write(path: PathLike, *, overwrite: bool) -> Iterator[BinaryIO]:
    """Open a file that appears at `path` whole or not at all."""
    path = prepare_output(path, overwrite=overwrite)
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        with partial.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
