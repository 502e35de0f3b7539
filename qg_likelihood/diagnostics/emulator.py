"""A run's theory, interpolated between the few points at which it was called."""

import math

import numpy as np
from scipy.interpolate import RBFInterpolator
from scipy.spatial import KDTree

from qg_likelihood._support.arrays import Array, Flags
from qg_likelihood.diagnostics.run import Run


class Emulator:
    """Polyharmonic splines through the theory vectors, in the form's smooth coordinates."""

    def __init__(self, run: Run) -> None:
        self._run, self._positive = run, run.support()[0] >= 0
        self._rows: list[tuple[Array, Array, Flags]] = []

    def learn(self, points: Array) -> tuple[Array, Flags]:
        """Call the theory. Returns its vectors, and which of the points it accepted."""
        log_prior, _, theories = self._run.evaluate(points)
        vectors = theories.for_form(self._run.form)
        good = (log_prior > -np.inf) & self._run.field.allows_mean(theories.xi)
        self._rows.append((points, vectors, good))
        known, every, self._good = map(np.concatenate, zip(*self._rows, strict=True))
        low, high = np.quantile(known, [0.05, 0.95], axis=0)
        self._in_log = self._positive & (high > 4 * low)
        places = self._place(known)
        self._centre = places.mean(axis=0)
        self._whitener = np.linalg.pinv(np.linalg.qr(places - self._centre, mode="r"))
        places = (places - self._centre) @ self._whitener
        self._tree, d = KDTree(places), places.shape[1]
        quadratic = self._good.sum() > 1.5 * math.comb(d + 2, 2)
        self._spline = RBFInterpolator(
            places[self._good],
            self._run.form.smooth(every[self._good]),
            kernel="quintic" if quadratic else "cubic",
        )
        return vectors, good

    def __call__(self, points: Array) -> tuple[Array, Flags]:
        """Like `learn`, by interpolation. A point is accepted if its nearest one was."""
        places = (self._place(points) - self._centre) @ self._whitener
        vectors = self._run.form.unsmooth(self._spline(places))
        return vectors, self._good[self._tree.query(places)[1]]

    def _place(self, points: Array) -> Array:
        """A positive parameter that spans a wide range counts by its log."""
        return np.where(self._in_log, np.log(np.maximum(points, 1e-300)), points)
