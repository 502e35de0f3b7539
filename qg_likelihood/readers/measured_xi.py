"""A measured ξ: checking it against a field, and writing it."""

import dataclasses
import gzip
import io
import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from qg_likelihood._support.arrays import Array, is_increasing
from qg_likelihood._support.text import one_line
from qg_likelihood.errors import BoundsError, InputError
from qg_likelihood.fields import LagField
from qg_likelihood.readers.measure_header import warn_if_measured_otherwise
from qg_likelihood.readers.treecorr import Pairs
from qg_likelihood.transform import xi_to_y

logger = logging.getLogger("qg_likelihood")

LAYOUT = "Give one lag per row, zero lag first: xi alone, or separation and xi."
BINNED = "Bins of any other kind need a binned field: kind angular, radial or kernel."


@dataclass(frozen=True, kw_only=True)
class Measurement:
    """A measured ξ, and what its file says about it.

    Attributes
    ----------
    may_count_lags
        Whether `separations` may be 0, 1, 2, .. whatever the spacing.
    pairs
        What each lag was averaged over, if the file says so.
    header
        The comments above the rows.
    place
        Names the file and the line of a lag.
    """

    xi: Array
    separations: Array | None
    may_count_lags: bool
    pairs: Pairs | None
    header: str
    source: str
    place: Callable[[int], str]

    def with_zero_lag(self, xi0: float) -> "Measurement":
        """This measurement, which starts at lag 1, with ξ0 put in front."""
        separations = self.separations
        if separations is not None and separations[0] == 0:
            raise InputError(f"{self.place(0)} holds the zero lag already; leave xi0 out.")
        return dataclasses.replace(
            self,
            xi=np.append(xi0, self.xi),
            separations=None if separations is None else np.append(0.0, separations),
            place=lambda lag: self.place(max(lag - 1, 0)),
        )

    def on_field(self, field: LagField) -> Array:
        """ξ at the field's lags, once it is clear that the field could have measured it."""
        n = field.n_lags
        if self.separations is not None:
            self._check_separations(self.separations, field)
        if len(self.xi) < n:
            raise InputError(
                f"{self.source} holds {len(self.xi)} lags, but n_lags is {n}. Lower "
                f"n_lags, or leave it null."
            )
        warn_if_measured_otherwise(self.header, field, self.source)
        xi = self.xi[:n] * (self.pairs.factors(field) if self.pairs else 1.0)
        if abs(xi[0] - 1) < 1e-12:
            logger.warning(
                "%s: xi0 is exactly 1, so this looks like xi / xi0, which has lost its "
                "amplitude. The fitted amplitude then means nothing. Give the covariance "
                '(acovf in statsmodels; type="covariance" in R), of a series that was not '
                "standardised.",
                self.source,
            )
        try:
            xi_to_y(xi)
        except BoundsError as error:
            fewer = f", or set n_lags: {error.lag}" if error.lag else ""
            error.args = (
                f"{self.place(error.lag)}: {error} Likely causes are rounding when the "
                f"file was written, a missing zero lag, an estimator that divides each lag "
                f"by its own pair count, or a spectrum too steep for float64. Write all 17 "
                f"digits and divide every lag by the same number{fewer}.",
            )
            raise
        return xi

    def _check_separations(self, separations: Array, field: LagField) -> None:
        given = separations[: field.n_lags]
        lags, step = np.arange(len(given)), field.step
        if self.may_count_lags and np.array_equal(given, lags):
            return
        tolerance = step * np.minimum(0.01 + 0.005 * lags, 0.5)  # three digits
        wrong = np.abs(given - step * lags) > tolerance
        if wrong.any() and are_bins(bins := separations[int(separations[0] == 0) :]):
            raise InputError(
                f"{self.source}: the separations {bins[0]:g}, {bins[1]:g}, {bins[2]:g}, .. "
                f"are the centres of bins, and the bundle's field has the lags 0, "
                f"{step:g}, {2 * step:g}, .. Calibrate a binned field: kind angular, "
                f"radial or kernel."
            )
        if wrong[0]:
            raise InputError(
                f"{self.place(0)}: the zero lag is missing; the first separation is "
                f"{given[0]:g}. {LAYOUT} If the file starts at lag 1, as TreeCorr's do, "
                f"give the variance of the field as the option xi0. {BINNED}"
            )
        if wrong.any():
            lag = int(np.argmax(wrong))
            raise InputError(
                f"{self.place(lag)}: lag {lag} has separation {given[lag]:g}, but in the "
                f"bundle's field it has {step * lag:g}. {LAYOUT} If the file is right, "
                f"calibrate a bundle for its grid (with mocks, pass --spacing). {BINNED}"
            )


def are_bins(separations: Array) -> bool:
    """Whether these rise evenly in the logarithm, or evenly but not from a lag."""
    if len(separations) < 3 or not is_increasing(separations) or separations[0] <= 0:
        return False
    with np.errstate(all="ignore"):
        steps, ratios = np.diff(separations), np.diff(np.log(separations))
        if np.ptp(steps) < 0.1 * steps.mean():
            return bool(0.2 < separations[0] / steps.mean() % 1 < 0.8)
        return bool(len(ratios) > 2 and np.ptp(ratios) < 0.2 * ratios.mean())


def format_measurement(
    path: Path, separations: Array, xi: Array, comments: Sequence[str]
) -> bytes:
    """Separation and ξ at full precision: as ``.npy`` or as text, as `path` is named."""
    table, file = np.column_stack([separations, xi]), io.BytesIO()
    if path.suffix.lower() == ".npy":
        np.save(file, table)
        return file.getvalue()
    # Plain ASCII, so that numpy.loadtxt reads it in any locale.
    lines = [*map(one_line, comments), "separation xi"]
    header = "\n".join(lines).encode("ascii", "replace").decode()
    np.savetxt(file, table, fmt="%.17g", header=header)
    return (
        gzip.compress(file.getvalue(), mtime=0) if path.suffix == ".gz" else file.getvalue()
    )
