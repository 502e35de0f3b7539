"""The redshift distributions n(z) of a survey's tracers, from 2pt-FITS, SACC or text."""

import io
import re
import warnings
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from qg_likelihood._support import limits
from qg_likelihood._support.arrays import Array
from qg_likelihood._support.files import find, read_bytes, read_pieces
from qg_likelihood.errors import InputError
from qg_likelihood.fields.binned.tracer import Tracer
from qg_likelihood.readers.table import read_table

#: Rows of one n(z), and the redshift by which it must have ended.
MOST_ROWS, HIGHEST_REDSHIFT = 10_000, 10.0
#: The splines through an n(z) need so many rows.
_FEWEST_ROWS = 5
#: Estimates of n(z) are noisy, and published ones do dip below zero, as DES Y3's do.
_DEEPEST_DIP = 0.05
_FITS, _HDF5 = b"SIMPLE  =", b"\x89HDF"
_REDSHIFT = re.compile(r"z|redshift|z[_ ]?(mid|mean|cent(er|re))")
_EDGE = re.compile(r"z[_ ]?(lo|low|min|hi|high|max)")


@dataclass(frozen=True)
class Distribution:
    """One n(z) as its file has it, in any normalisation. `place` names a row of it."""

    name: str | None
    z: Array
    n: Array
    place: Callable[[int], str]
    path: Path | None = None

    def checked(self) -> "Distribution":
        """The same without its empty tail, if it is a distribution within the limits."""
        z, n, first = self.z, self.n, self.place(0)
        limits.check(len(z), MOST_ROWS, f"{first}: the rows of n(z)", "Use wider bins.")
        if len(z) < _FEWEST_ROWS:
            raise InputError(f"{first}: an n(z) needs {_FEWEST_ROWS} rows, not {len(z)}.")
        faults = {
            "z and n(z) must be finite": ~np.isfinite(z + n),
            "z must start at 0 or above, and rise from row to row": np.append(
                z[0] < 0, np.diff(z) <= 0
            ),
            f"n(z) may dip below zero by {_DEEPEST_DIP:.0%} of its peak at most": (
                n < -_DEEPEST_DIP * max(n.max(), 0)
            ),
            f"n(z) must end by z = {HIGHEST_REDSHIFT:g}": (n > 0) & (z > HIGHEST_REDSHIFT),
        }
        for rule, broken in faults.items():
            if broken.any():
                row = int(broken.argmax())
                raise InputError(
                    f"{self.place(row)}: {rule}, but n({z[row]:g}) is {n[row]:g}. "
                    f"Correct it."
                )
        if not (n[z > 0] > 0).any():
            raise InputError(f"{first}: this n(z) is zero in every row. Correct it.")
        end = np.flatnonzero(n)[-1] + _FEWEST_ROWS
        return replace(self, z=z[:end], n=n[:end])


def read_distributions(source: Any) -> list[Distribution]:
    """Every n(z) in a file, or in a list of files, in their order.

    Those of a 2pt-FITS file are named as its tracers are: BIN2 of NZ_SOURCE is source_2.
    """
    if isinstance(source, list | tuple) and source:
        return [found for file in source for found in read_distributions(file)]
    path = find(source, "n(z) file")
    with closing(read_pieces(path)) as pieces:
        start = next(pieces, b"")
    if not start.startswith((_FITS, _HDF5)):
        return _from_text(path)
    try:
        with warnings.catch_warnings(action="ignore"):  # of older versions of the formats
            found = (
                _from_fits(path) if start.startswith(_FITS) else _from_sacc(path, "hdf5")
            )
    except InputError:
        raise
    except ImportError as error:
        raise InputError(
            f"reading {path} needs {error.name}. Install it with "
            f"`pip install 'qg-likelihood[fits,sacc]' h5py`."
        ) from None
    except Exception as error:  # the libraries have many for a damaged file
        raise InputError(
            f"{path} cannot be read as a 2pt-FITS or a SACC file ({error!r}). Copy it "
            f"again, or give n(z) as text."
        ) from error
    if not found:
        raise InputError(
            f"{path} holds no n(z). Give the survey's as `n_of_z`: a text file with z in "
            f"its first column, and then a column for each tracer."
        )
    return found


def match_distributions(
    found: Sequence[Distribution], tracers: Sequence[Tracer], names: Sequence[str] | None
) -> list[Distribution]:
    """The n(z) of each tracer, by its own name or else by the one in `names`.

    Where either side has no names, they go in order, and must be equally many.
    """
    known = [d.name for d in found if d.name]
    if names is not None and len(names) != len(tracers):
        raise InputError(
            f"`names` lists {len(names)}, but the bundle has {len(tracers)} tracers. Give "
            f"one for each, in the bundle's order."
        )
    wanted = [tracer.name for tracer in tracers] if names is None else list(names)
    remedy = (
        f"Under `names`, list the n(z) of each of the bundle's {len(tracers)} tracers, "
        f"from {', '.join(known)}."
        if known
        else "Give it z and then one column for each tracer, or name its columns."
    )
    if names is None and not (known and any(wanted)):
        # A file's order says nothing of which are the lenses, and which the sources.
        mixed = known and len({tracer.spin for tracer in tracers}) > 1
        if len(found) != len(tracers) or mixed:
            raise InputError(
                f"the {len(found)} n(z) of `n_of_z` cannot be matched to the bundle's "
                f"{len(tracers)} tracers, since one side has no names. {remedy}"
            )
        return [distribution.checked() for distribution in found]
    matched = []
    for number, name in enumerate(wanted, 1):
        same = [d for d in found if d.name and d.name.casefold() == str(name).casefold()]
        if len(same) != 1:
            raise InputError(
                f"`n_of_z` has {len(same) or 'no'} n(z) for tracer {number}, "
                f"{name or 'which has no name'}. {'Keep one.' if same else remedy}"
            )
        matched.append(same[0].checked())
    return matched


def _from_text(path: Path) -> list[Distribution]:
    table = read_table(path, "n(z)")
    if table.values.ndim != 2 or table.values.shape[1] < 2:
        raise InputError(f"{path} needs a column of z, and then one for each tracer.")
    columns = range(int(table.has_index()), table.values.shape[1])
    centres = [c for c in columns if _REDSHIFT.fullmatch(table.name(c))]
    edges = [c for c in columns if _EDGE.fullmatch(table.name(c))]
    if not centres and len(edges) == 1:
        raise InputError(
            f"{path}: {table.title(edges)} is one edge of each bin. Give the other too, or "
            f"the centres as z."
        )
    of_z = centres[:1] or edges or [columns[0]]
    z = table.numbers(of_z).mean(axis=1)

    def read(column: int) -> Distribution:
        name, n = table.name(column) or None, table.numbers([column])[:, 0]
        title = table.title([column])
        return Distribution(name, z, n, lambda row: f"{table.place(row)}, {title}", path)

    labels = [c for c in columns if table.names and table.is_text(c)]  # such as remarks
    return [read(column) for column in columns if column not in (*of_z, *edges, *labels)]


def _from_fits(path: Path) -> list[Distribution]:
    from astropy.io import fits

    with fits.open(io.BytesIO(read_bytes(path))) as hdus:
        if any("SACCTYPE" in hdu.header for hdu in hdus):
            return _from_sacc(path, "fits")
        return [
            _labelled(
                f"{hdu.name.lower().removeprefix('nz_')}_{column[3:]}",
                hdu.data["Z_MID"],
                hdu.data[column],
                path,
            )
            for hdu in hdus
            if hdu.header.get("NZDATA") or hdu.name.upper().startswith("NZ_")
            for column in getattr(hdu.data, "names", ())
            if re.fullmatch(r"BIN\d+", column.upper())
        ]


def _from_sacc(path: Path, container: str) -> list[Distribution]:
    from sacc import Sacc

    tracers = getattr(Sacc, f"load_{container}")(str(path)).tracers
    return [
        _labelled(str(name), tracer.z, tracer.nz, path)
        for name, tracer in tracers.items()
        if hasattr(tracer, "nz")
    ]


def _labelled(name: str, z: Any, n: Any, path: Path) -> Distribution:
    return Distribution(
        name,
        np.array(z, dtype=np.float64),
        np.array(n, dtype=np.float64),
        lambda row: f"{path}, {name}, row {row + 1}",
        path,
    )
