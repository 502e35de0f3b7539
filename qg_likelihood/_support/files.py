"""Finding, reading and safely writing files."""

import codecs
import gzip
import io
import os
import shutil
import uuid
import warnings
import zlib
from collections.abc import Generator, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

from qg_likelihood._support import limits
from qg_likelihood.errors import InputError

PathLike = str | os.PathLike[str]

FITS_MARK, HDF5_MARK = b"SIMPLE  =", b"\x89HDF"
#: What installs the libraries that read them.
_INSTALLS = {"astropy": "'qg-likelihood[fits]'", "sacc": "'qg-likelihood[sacc]'"}
_UNWRITTEN = "nothing was written or replaced"
_BYTE_ORDER_MARKS = {  # UTF-32 first, because its mark begins with that of UTF-16
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
}


def shipped(*parts: str) -> Path:
    """An example file: in the wheel, or else in the checkout."""
    package = Path(__file__).resolve().parents[1]
    in_wheel = package / "shipped"
    return (in_wheel if in_wheel.is_dir() else package.parent).joinpath(*parts)


def find(path: PathLike, name: str, *, beside: Path | None = None) -> Path:
    """The absolute path of an existing file, with ``~`` expanded.

    A relative path starts from the folder `beside` if the file is there, and otherwise
    from the working directory.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"the {name} must be the path of a file, not {path!r}.")
    given = expand_home(path)
    if beside and (beside / given).is_file():
        return (beside / given).resolve()
    resolved = given.resolve()
    if given.exists() and not resolved.is_file():
        kind = "a folder" if resolved.is_dir() else "a pipe or a device"
        raise InputError(f"the {name} {path} is {kind}. Give an ordinary file.")
    if not resolved.is_file():
        raise InputError(
            f"there is no {name} at {resolved}. Check the path; a relative one starts "
            f"from the working directory."
        )
    return resolved


def names_a_file(value: Any) -> bool:
    """Whether an option is a path and no number, though PyYAML reads ``4e5`` as text."""
    is_text = isinstance(value, str | os.PathLike)
    return is_text and bool(str(value).strip("0123456789+-.eE"))


def expand_home(path: PathLike) -> Path:
    """Expand ``~``. A name such as ``~old.txt``, which is nobody's home, stays as it is."""
    return Path(os.path.expanduser(path))  # noqa: PTH111


def read_bytes(path: Path, limit: int | None = None) -> bytes:
    """A file's content, unpacked if it is gzipped, and no longer than `limit`."""
    size = sum(map(len, read_pieces(path, limit)))  # first, so that a refusal costs nothing
    with _open(path) as file:
        return file.read(size)


def read_text(path: Path, limit: int | None = None) -> str:
    """The same content, as text in any of the encodings that `_decode` knows."""
    return _decode(read_bytes(path, limit), path)


def read_pieces(path: Path, limit: int | None = None) -> Generator[bytes, None, None]:
    """The same content, a few megabytes at a time."""
    limit = limit or limits.FILE_BYTES
    what, remedy = f"the bytes in {path}", "Split it, or keep only what is needed."
    limits.check(path.stat().st_size, limit, what, remedy)
    try:
        with _open(path) as file:
            size = 0
            while piece := file.read(2**22 if size else 2**16):
                limits.check(size := size + len(piece), limit, what, remedy)
                yield piece
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise InputError(
            f"{path} is a damaged gzip file ({error}). Copy it again."
        ) from None


def first_bytes(path: Path, limit: int | None = None) -> bytes:
    """Enough of a file's content to tell its format."""
    with closing(read_pieces(path, limit)) as pieces:
        return next(pieces, b"")


def is_fits(path: Path) -> bool:
    """Whether a file begins as FITS does, gzipped or not."""
    return first_bytes(path).startswith(FITS_MARK)


@contextmanager
def reading(path: Path, form: str) -> Iterator[None]:
    """Keep a format's library quiet, and give its failures a cause and a remedy."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (InputError, MemoryError):
        raise
    except ImportError as error:
        library = str(error.name).partition(".")[0]
        raise InputError(
            f"reading {path} needs {library}. Install it with "
            f"`pip install {_INSTALLS.get(library, library)}`."
        ) from None
    except Exception as error:  # the libraries have many for a damaged file
        raise InputError(
            f"{path} cannot be read as {form}, and may be damaged or cut short "
            f"({error!r}). Copy it again, or give the numbers as text."
        ) from error


@contextmanager
def open_fits(path: Path, *, strict: bool = False) -> Iterator[Any]:
    """A file's HDUs. astropy only warns of one that is cut short, unless `strict`."""
    with reading(path, "FITS"):
        from astropy.io import fits

        warnings.simplefilter("error" if strict else "ignore")
        with fits.open(io.BytesIO(read_bytes(path))) as hdus:
            yield hdus


def _open(path: Path) -> io.BufferedIOBase:
    with path.open("rb") as file:
        packed = file.read(2) == b"\x1f\x8b"
    return gzip.open(path) if packed else path.open("rb")


def _decode(content: bytes, path: Path) -> str:
    """Text as editors and spreadsheets save it: UTF-8, UTF-16 or a code page.

    All code pages agree on digits, so one stands in for them. What it cannot decode
    becomes U+FFFD, which is harmless in a comment and is refused in a number.
    """
    encoding = next(
        (e for m, e in _BYTE_ORDER_MARKS.items() if content.startswith(m)), None
    )
    even, odd = (content[i:2000:2].count(0) for i in (0, 1))
    if encoding is None and max(even, odd) > len(content[:2000]) / 3:
        encoding = "utf-16-be" if even > odd else "utf-16-le"
    try:
        text = content.decode(encoding or "utf-8-sig")
    except UnicodeDecodeError:
        text = content.removeprefix(codecs.BOM_UTF8).decode(encoding or "cp1252", "replace")
    if "\0" in text or "\x01" in text:
        raise InputError(f"{path} is not a text file. Save it as UTF-8 text.")
    return text


def prepare_output(path: PathLike, *, overwrite: bool) -> Path:
    """Check that `path` may be written, and make its folder. Call it before long work."""
    path = expand_home(path)
    _check_ordinary(path)
    if path.exists() and not overwrite:
        raise InputError(
            f"{path} exists. Choose another name, or replace it with --force "
            f"(overwrite=True in Python)."
        )
    path.parent.mkdir(parents=True, exist_ok=True)
    return path


def _check_ordinary(path: Path) -> None:
    if path.is_dir():
        raise InputError(f"{path} is a folder; give the name of a file.")
    if path.exists() and not path.is_file():
        raise InputError(
            f"{path} is a pipe or a device; give the name of an ordinary file."
        )


@contextmanager
def atomic_write(path: PathLike, *, overwrite: bool) -> Iterator[BinaryIO]:
    """Open a file that appears at `path` whole or not at all.

    Where the system allows, it has no name until it is complete, so that even a killed
    process leaves nothing behind. It keeps the permissions of a file that it replaces.
    """
    named = prepare_output(path, overwrite=overwrite)
    path = named.resolve()  # a symbolic link stays one
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with _nameless_file(path.parent) or partial.open("xb") as file:
            _inherit_access(file, path)
            yield file
            file.flush()
            os.fsync(file.fileno())
            if not partial.exists():
                _give_name(file, partial, path)
        partial.replace(path)
    except OSError as error:
        if error.errno is None or _UNWRITTEN in str(error):
            raise
        problem = f"{error.strerror}; {_UNWRITTEN}"
        raise OSError(error.errno, problem, str(named)) from None
    finally:
        partial.unlink(missing_ok=True)


def _nameless_file(folder: Path) -> BinaryIO | None:
    with suppress(AttributeError, OSError):  # only Linux has them, on most file systems
        return os.fdopen(os.open(folder, os.O_TMPFILE | os.O_RDWR, 0o666), "r+b")
    return None


def _inherit_access(file: BinaryIO, replaced: Path) -> None:
    with suppress(AttributeError, OSError):  # it may be new, or the system has no modes
        old = replaced.stat()
        os.fchmod(file.fileno(), old.st_mode & 0o777)
        os.fchown(file.fileno(), -1, old.st_gid)


def _give_name(file: BinaryIO, path: Path, replaced: Path) -> None:
    try:
        # A directory descriptor, unused here, makes Python follow the link to the file.
        os.link(f"/proc/self/fd/{file.fileno()}", path, src_dir_fd=file.fileno())
    except OSError:
        file.seek(0)
        with path.open("xb") as copy:
            _inherit_access(copy, replaced)
            shutil.copyfileobj(file, copy)


def write_all(content: Mapping[Path, bytes], *, overwrite: bool) -> None:
    """Write all of these files or none. Unless `overwrite`, none that differs is lost."""
    for path in content:
        _check_ordinary(path)
    edited = [str(p) for p, new in content.items() if p.exists() and p.read_bytes() != new]
    if edited and not overwrite:
        raise InputError(
            f"this would replace your {', '.join(edited)}. Write somewhere else, or pass "
            f"--force."
        )
    with ExitStack() as files:  # none gets its name before all are on the disk
        for path, new in content.items():
            file = files.enter_context(atomic_write(path, overwrite=True))
            file.write(new)
            file.flush()
            os.fsync(file.fileno())
