"""The bundle's file, in each released format. ``docs/bundle.md`` describes it."""

import io
import json
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from qg_likelihood._support.arrays import Array, checksum, read_npz
from qg_likelihood._support.files import PathLike, atomic_write, find, shipped
from qg_likelihood.errors import InputError

FORMAT_VERSION = 5
_DAMAGE = (KeyError, ValueError, TypeError, OverflowError, RecursionError)
_ARRAY, _FIELD = "$array", "field."


@dataclass(frozen=True, kw_only=True)
class Record:
    """What a file holds. `options` are the recipe's, and may have arrays within."""

    kind: str
    made_with: str
    options: Any
    arrays: Mapping[str, Array]
    field_arrays: Mapping[str, Array]
    version: int = FORMAT_VERSION


def find_bundle(source: PathLike) -> Path:
    """The absolute path of a bundle named by its path or as ``"toy"``."""
    return shipped("data", "toy.npz") if source == "toy" else find(source, "bundle")


def kind_of(source: Any) -> str:
    """The kind that a file records, or "" if none can be read."""
    try:
        with (
            zipfile.ZipFile(find_bundle(source)) as archive,
            archive.open("kind.npy") as file,
        ):
            return str(np.load(io.BytesIO(file.read(4096))))
    except (*_DAMAGE, OSError, EOFError, zipfile.BadZipFile, zlib.error):
        return ""


def write(record: Record, path: PathLike, *, overwrite: bool) -> None:
    """Write the newest format."""
    content: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "kind": record.kind,
        "made_with": record.made_with,
        **record.arrays,
        **{_FIELD + name: array for name, array in record.field_arrays.items()},
    }
    aside: dict[str, np.ndarray] = {}

    def set_aside(array: np.ndarray) -> dict[str, str]:
        aside[name := f"input.{len(aside)}"] = array
        return {_ARRAY: name}

    content |= {"input": json.dumps(record.options, default=set_aside)} | aside
    np.savez(packed := io.BytesIO(), **content, checksum=checksum(content))
    with atomic_write(path, overwrite=overwrite) as file:
        file.write(packed.getbuffer())


@contextmanager
def read(source: PathLike) -> Iterator[Record]:
    """Open a file. What goes wrong while its record is in use counts as damage to it."""
    path = find_bundle(source)
    try:
        content = read_npz(path)
        version = int(content["format_version"])
        if version <= FORMAT_VERSION:
            yield _record(content, version)
            return
    except _DAMAGE as error:
        problem = f"it has no {error}" if isinstance(error, KeyError) else str(error)
        raise InputError(
            f"{path} is not a bundle, or is damaged ({problem.rstrip('.')}). Copy it "
            f"again, or make one with `qg-likelihood calibrate`."
        ) from None
    raise InputError(
        f"{path} has bundle format {version}, and this release reads up to format "
        f"{FORMAT_VERSION}. Upgrade qg_likelihood."
    )


def _record(content: dict[str, Any], version: int) -> Record:
    if version != 1 or "checksum" in content:
        recorded = str(content.pop("checksum"))
        if recorded != checksum(content):
            raise InputError("it was altered after it was written")
    if version < 3:  # only what was fitted to a sample filled this array
        content["kind"] = "fitted" if np.size(content.get("xi0_fit", ())) else "exact"
    return Record(
        kind=str(content["kind"]),
        made_with=str(content["made_with"]),
        options=json.loads(
            str(content["input"]),
            object_hook=lambda block: content[block[_ARRAY]] if _ARRAY in block else block,
        ),
        arrays=content,
        field_arrays={
            name.removeprefix(_FIELD): array
            for name, array in content.items()
            if name.startswith(_FIELD)
        },
        version=version,
    )
