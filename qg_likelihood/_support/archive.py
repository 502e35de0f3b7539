"""NumPy's two file formats, read without trusting them."""

import hashlib
import io
import math
import tokenize
import warnings
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy

from qg_likelihood._support import limits
from qg_likelihood.errors import InputError

NPY_MARK = npy.MAGIC_PREFIX
_BAD_HEADER = (ValueError, TypeError, SyntaxError, RecursionError, tokenize.TokenError)
_BAD_ZIP = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, ValueError)


def parse_npy(content: bytes) -> np.ndarray:
    """The array in the bytes of a ``.npy`` file. Nothing is unpickled or allocated."""
    file = io.BytesIO(content)
    try:
        with warnings.catch_warnings(action="ignore"):
            old = npy.read_magic(file) == (1, 0)
            header = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(file)
        shape, fortran_order, dtype = header
        if dtype.hasobject:
            raise ValueError("it holds Python objects")
        if math.prod(shape) * dtype.itemsize != len(content) - file.tell():
            raise ValueError(f"its size does not fit its shape, {shape}")
        flat = np.frombuffer(content, dtype, offset=file.tell())
        return flat.reshape(shape, order="F" if fortran_order else "C")
    except _BAD_HEADER as error:
        raise InputError(str(error)) from None


def read_npz(path: Path) -> dict[str, np.ndarray]:
    """The arrays in a ``.npz`` file. The zip format's own checksums are verified."""
    with path.open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                entries = archive.infolist()
                size = sum(entry.file_size for entry in entries)
                limits.check(size, limits.FILE_BYTES, "its bytes", "Use fewer lags")
                if {e.compress_type for e in entries} - {0, zipfile.ZIP_DEFLATED}:
                    raise ValueError("NumPy does not compress like this")
                return {
                    entry.filename.removesuffix(".npy"): parse_npy(archive.read(entry))
                    for entry in entries
                }
        except _BAD_ZIP as error:
            raise InputError(str(error)) from None


def checksum(content: Mapping[str, Any]) -> str:
    """A digest of named numbers and texts, the same on any machine."""
    digest = hashlib.sha256()
    for name in sorted(content):
        array = np.asarray(content[name])
        is_text = array.dtype.kind == "U"
        digest.update(f"{name} {array.shape}".encode())
        digest.update(
            ascii(str(array)).encode() if is_text else array.astype("<f8").tobytes()
        )
    return digest.hexdigest()
