"""TreeCorr's files: what their settings say of the bins, and their columns of the lags."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from qg_likelihood._support.arrays import Array, Flags
from qg_likelihood.errors import InputError, logger
from qg_likelihood.fields import LagField, PeriodicField, SightlinesField
from qg_likelihood.fields.binned.angular import UNITS
from qg_likelihood.readers.surveys.rows import ANGLES, DISTANCES, FLAT, Rows, unit_named
from qg_likelihood.readers.table import Table

_DIGITS = 6e-5  # TreeCorr prints five
_OTHERWISE = (
    "Or measure mocks in the same way, for `calibrate --mocks`. Averages over annuli or "
    "shells need a binned field: kind angular, radial or kernel."
)
#: What each of TreeCorr's classes measures on the sky. GG names its own two columns.
_MEASURES = {"NN": "w", "NK": "w", "KK": "w", "NG": "gamma_t", "KG": "gamma_t", "GG": None}


class Written(NamedTuple):
    """A table of bins, with TreeCorr's settings and its covariance if the file has them."""

    table: Table
    settings: Mapping[str, Any]
    covariance: Array | None = None

    def described(self, rows: Rows, unit: str | None) -> Rows:
        """The table's rows, with what the settings say. A stated `unit` overrides them."""
        settings, covariance = self.settings, self.covariance
        if covariance is not None:
            matrix = np.diag(covariance) if covariance.ndim == 1 else covariance
            if matrix.shape == (len(rows.values),) * 2:
                rows = replace(rows, covariances={"COV": matrix})
        if (letters := settings.get("corr", "GG")) not in _MEASURES:
            raise InputError(
                f"{rows.source} is TreeCorr's {letters}, which is none of xi+-, gamma_t "
                f"and w. Give a file of {', '.join(_MEASURES)}."
            )
        geometry, written = _geometry(settings), str(settings.get("sep_units") or "")
        if written and not unit and not unit_named(written):
            raise InputError(
                f"{rows.source} is in {written}. Measure with sep_units of arcmin or deg."
            )
        unit = unit or unit_named(written) or ("rad" if geometry == ANGLES else rows.unit)
        geometry = geometry or rows.geometry
        rows = replace(rows, unit=unit, geometry=geometry, measures=_MEASURES[letters])
        if not rows.nominal or (edges := _edges(settings, rows.separations)) is None:
            return rows
        if (settings.get("coords"), settings.get("metric")) != ("spherical", "Euclidean"):
            return replace(rows, edges=edges)
        # This metric bins in the chord d = 2 sin(θ / 2), though its meanr is an angle.
        radians = UNITS[rows.unit or "rad"]
        arcs = 2 * np.arcsin(np.minimum(edges * radians / 2, 1)) / radians
        return replace(rows, edges=arcs, chords=True)


def settings_in(text: str) -> dict[str, str]:
    """Those in the line ``{'min_sep': 1.0, ..}`` that TreeCorr writes above its table."""
    line = re.search(r"\{'\w+': .*", text)
    found = re.findall(r"'(\w+)': (?:np\.\w+\()?'?([^,')}]*)", line[0] if line else "")
    return {key: value for key, value in found if value != "None"}


def read_sections(text: str, path: Path) -> Written:
    """The sections, such as ``## main``, of ``write_cov`` and ``write_patch_results``."""
    _, *parts = re.split(r"^## (\w+)\s*\n", text, flags=re.M)
    sections = dict(zip(parts[::2], parts[1::2], strict=True))
    head, names, *lines = sections["main"].splitlines()
    places = [number for number, line in enumerate(lines, 4) if line.strip()]
    values = np.loadtxt(lines, ndmin=2)
    table = Table(str(path), values, names.lstrip("#").lower().split(), places)
    cov = np.loadtxt(sections["cov"].splitlines(), ndmin=1) if "cov" in sections else None
    return Written(table, settings_in(head), cov)


def _geometry(settings: Mapping[str, Any]) -> str | None:
    metric, coords = settings.get("metric", "Euclidean"), settings.get("coords")
    if settings.get("bin_type") == "TwoD":
        return "a grid of offsets (bin_type TwoD)"
    if metric not in ("Euclidean", "Periodic", "Arc"):
        return f"projected distances (metric {metric})"
    if metric == "Arc" or coords == "spherical":
        return ANGLES
    if coords == "3d" and {"min_rpar", "max_rpar"} & settings.keys():
        return "distances of only those pairs that are within min_rpar and max_rpar"
    return {"3d": DISTANCES, "flat": FLAT}.get(str(coords))


def _edges(settings: Mapping[str, Any], centres: Array | None) -> Array | None:
    """Each row's edges, from any three of min_sep, max_sep, nbins and bin_size.

    None if the settings lack them, or if the `centres` are no longer theirs.
    """
    log = settings.get("bin_type", "Log") == "Log"
    keys = "min_sep", "max_sep", "nbins", "bin_size"
    low, high, count, step = (float(settings.get(key, math.nan)) for key in keys)
    with np.errstate(all="ignore"):
        at = np.array(centres, dtype=np.float64)
        if log:
            low, high, at = np.log(low), np.log(high), np.log(at)
        count = np.ceil((high - low) / step) if math.isnan(count) else count
        step = step if math.isnan(high - low) else (high - low) / count
        low = high - count * step if math.isnan(low) else low
        index = (at - low) / step - 0.5
        if not (np.abs(index - np.rint(index)) < 0.05).all():
            return None
    edges = low + step * (np.rint(index)[:, None] + [0, 1])
    return np.asarray(np.exp(edges) if log else edges.clip(0))


@dataclass(frozen=True)
class Pairs:
    """A table in which each lag may be a mean over pairs. Its first row is `first_lag`."""

    table: Table
    first_lag: int

    def factors(self, field: LagField) -> Array | float:
        """What turns each lag into the field's own estimator, if anything can."""
        if not {"weight", "npairs"} <= set(self.table.names):  # then it is not TreeCorr's
            return 1.0
        if isinstance(field, PeriodicField):
            self._check_on_lags(field)
            self._check_wrapped(field)
        elif isinstance(field, SightlinesField):
            self._check_on_lags(field)
            self._check_weights(field)
            note = "rescaling each lag from its pairs to the good pixels."
            if field.remove_mean:
                note += " The means must have been subtracted first."
            logger.info(f"{self.table.source}: {note}")
            return field.pair_counts / field.pair_counts[0]
        return 1.0

    def _column(self, name: str, field: LagField) -> Array:
        values = self.table.numbers([self.table.names.index(name)])[:, 0]
        return values[: field.n_lags - self.first_lag]

    def _first(self, wrong: Flags) -> tuple[int, str]:
        row = int(np.argmax(wrong))
        return row, f"{self.table.place(row)}: lag {row + self.first_lag}"

    def _check_on_lags(self, field: LagField) -> None:
        if "meanr" not in self.table.names:
            return
        mean, lags = self._column("meanr", field), field.separations[self.first_lag :]
        if (wrong := np.abs(mean - lags) > 0.02 * field.step + 0.005 * lags).any():
            row, place = self._first(wrong)
            raise InputError(
                f"{place} has pairs at a mean separation of {mean[row]:g}, but the "
                f"bundle's field has only those at {lags[row]:g}, along an axis. Use "
                f"`measure`. {_OTHERWISE}"
            )

    def _check_wrapped(self, field: PeriodicField) -> None:
        """Round a periodic field, every point begins a pair at every lag."""
        pairs, weight = self._column("npairs", field), self._column("weight", field)
        points = field.n_grid**field.dims
        expected = points * np.maximum(1, np.rint(pairs[-1:] / points))
        wrong = ~np.isclose(pairs, expected, _DIGITS, 0)
        if (wrong := wrong | ~np.isclose(weight, weight[:1], 2 * _DIGITS, 0)).any():
            row, place = self._first(wrong)
            raise InputError(
                f"{place} has {pairs[row]:g} pairs with a weight of {weight[row]:g}, but a "
                f"periodic field of {points} points has the same multiple of that at every "
                f"lag. Wrap round (metric Periodic, without weights), or use `measure "
                f"--periodic`; if the field does not wrap, it is of kind sightlines."
            )

    def _check_weights(self, field: SightlinesField) -> None:
        given, own = self._column("weight", field), field.pair_counts[self.first_lag :]
        if field.is_weighted and own.any():  # whose unit does not matter
            own = own * given.sum() / own.sum()
        tolerance = 2 * _DIGITS if field.is_weighted else _DIGITS
        if (wrong := ~np.isclose(given, own, tolerance, 0)).any():
            row, place = self._first(wrong)
            raise InputError(
                f"{place} has a weight of {given[row]:g}, but the bundle's field has "
                f"{own[row]:g} pairs there. Describe the same pixels and weights in the "
                f"calibration input. {_OTHERWISE}"
            )
