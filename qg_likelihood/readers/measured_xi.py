"""A measured ξ: checking it against a field, and writing it."""

import dataclasses
import gzip
import io
import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from qg_likelihood._support.arrays import Array
from qg_likelihood._support.text import one_line
from qg_likelihood.errors import BoundsError, InputError
from qg_likelihood.fields import LagField
from qg_likelihood.transform import xi_to_y

logger = logging.getLogger("qg_likelihood")

LAYOUT = "Give one lag per row, zero lag first: xi alone, or separation and xi."


@dataclass(frozen=True, kw_only=True)
class Measurement:
    """A measured ξ, and what its file says about it.

    Attributes
    ----------
    may_count_lags
        Whether `separations` may be 0, 1, 2, .. whatever the spacing.
    pair_counts
        What each lag was divided by, if the file says so. NaN where it does not.
    place
        Names the file and the line of a lag.
    """

    xi: Array
    separations: Array | None
    may_count_lags: bool
    pair_counts: Array | None
    source: str
    place: Callable[[int], str]

    def with_zero_lag(self, xi0: float) -> "Measurement":
        """This measurement, which starts at lag 1, with ξ0 put in front."""
        separations, pairs = self.separations, self.pair_counts
        if separations is not None and separations[0] == 0:
            raise InputError(f"{self.place(0)} holds the zero lag already; leave xi0 out.")
        return dataclasses.replace(
            self,
            xi=np.append(xi0, self.xi),
            separations=None if separations is None else np.append(0.0, separations),
            pair_counts=None if pairs is None else np.append(np.nan, pairs),
            place=lambda lag: self.place(max(lag - 1, 0)),
        )

    def on_field(self, field: LagField) -> Array:
        """ξ at the field's lags, once it is clear that the field could have measured it."""
        n = field.n_lags
        if self.separations is not None:
            self._check_separations(self.separations[:n], field)
        if len(self.xi) < n:
            raise InputError(
                f"{self.source} holds {len(self.xi)} lags, but n_lags is {n}. Lower "
                f"n_lags, or leave it null."
            )
        xi = self.xi[:n] * self._pair_factors(field)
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

    def _check_separations(self, given: Array, field: LagField) -> None:
        lags, step = np.arange(len(given)), field.step
        if self.may_count_lags and np.array_equal(given, lags):
            return
        tolerance = step * np.minimum(0.01 + 0.005 * lags, 0.5)  # three digits
        wrong = np.abs(given - step * lags) > tolerance
        if wrong[0]:
            raise InputError(
                f"{self.place(0)}: the zero lag is missing; the first separation is "
                f"{given[0]:g}. {LAYOUT} If the file starts at lag 1, as TreeCorr's do, "
                f"give the variance of the field as the option xi0."
            )
        if wrong.any():
            lag = int(np.argmax(wrong))
            raise InputError(
                f"{self.place(lag)}: lag {lag} has separation {given[lag]:g}, but in the "
                f"bundle's field it has {step * lag:g}. {LAYOUT} If the file is right, "
                f"calibrate a bundle for its grid (with mocks, pass --spacing)."
            )

    def _pair_factors(self, field: LagField) -> Array | float:
        """From a mean over each lag's pairs to the field's own estimator."""
        own = field.pair_counts
        if self.pair_counts is None or own is None:
            return 1.0
        given = self.pair_counts[: field.n_lags]
        if (wrong := np.abs(given - own) > 0.5).any():
            lag = int(np.argmax(wrong))
            raise InputError(
                f"{self.place(lag)}: lag {lag} has a weight of {given[lag]:g}, but the "
                f"bundle's field has {own[lag]:g} pairs there. Describe the same pixels, "
                f"unweighted, in the calibration input; or use `calibrate --mocks`."
            )
        logger.info(
            "%s: rescaling each lag from its pairs to the good pixels.", self.source
        )
        return own / own[0]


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
