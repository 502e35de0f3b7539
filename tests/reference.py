"""Independent calculations and inputs that the tests share."""

from ast import literal_eval
from pathlib import Path

import mpmath as mp
import numpy as np
import pytest
from astropy.io import fits
from cobaya.theory import Theory
from hypothesis import strategies as st
from scipy.integrate import simpson
from scipy.linalg import toeplitz

from qg_likelihood.diagnostics.coverage import LEVELS, measure_coverage
from qg_likelihood.diagnostics.run import Run


def recipe(n_grid=64, n_lags=8, realisations=40_000, **spectrum):
    return {
        "field": {"kind": "periodic", "n_grid": n_grid, "length": 100.0},
        "spectrum": spectrum or {"model": "gaussian", "A": 1.0, "k0": 1.0},
        "n_lags": n_lags,
        "realisations": realisations,
    }


def sightlines_recipe(sightlines, n_lags=8, realisations=10_000, spectrum=None, **field):
    return {
        "field": {"kind": "sightlines", "spacing": 100 / 64, "sightlines": sightlines}
        | field,
        "spectrum": spectrum or {"model": "gaussian", "A": 1.0, "k0": 1.0},
        "n_lags": n_lags,
        "realisations": realisations,
    }


def flat(low, high):
    return {"prior": {"min": low, "max": high}, "ref": (low + high) / 2}


def cobaya_input(spectrum="gaussian", params=None, **options):
    return {
        "theory": {"qg_likelihood.XiTheory": {"spectrum": spectrum}},
        "likelihood": {"qg_likelihood.QGLikelihood": options},
        "params": params or {"A": flat(0.3, 3.0), "k0": flat(0.6, 1.5)},
    }


def assert_rate(hits, expected, sigmas=3.0):
    """A binomial rate agrees with `expected` within its sampling error."""
    error = np.sqrt(expected * (1 - expected) / len(hits))
    assert np.mean(hits) == pytest.approx(expected, abs=sigmas * error)


def assert_covers(info, trials=1000):
    """The quasi-Gaussian's regions hold the truth within 5 points of 68% and 3 of 95%."""
    label = "quasi_gaussian_conditional"
    result = measure_coverage(Run(info), [label], trials=trials, seed=1, max_points=2**12)
    for level, tolerance in zip(LEVELS.values(), (0.05, 0.03), strict=True):
        assert np.mean(result[label].level < level) == pytest.approx(level, abs=tolerance)


@st.composite
def damaged(draw, originals):
    """The bytes of one of these files, with a piece changed, added or cut."""
    content = draw(st.sampled_from(originals))
    start, new = draw(st.integers(0, len(content))), draw(st.binary(max_size=4))
    end = start + draw(st.sampled_from([len(new), 0, 8, len(content)]))
    return content[:start] + new + content[end:]


def pixel_covariance(power, field, line, k_max=None):
    """The covariance of a sightline's pixels, by Simpson's rule on the integral itself."""
    k, dx = (
        np.linspace(1e-9, k_max or field.k_max, 1501 if k_max else 20_001),
        field.spacing,
    )
    window = np.sin(k * dx / 2) / (k * dx / 2)
    if not field.pixel_window:
        offsets = (np.arange(field.rebin) - (field.rebin - 1) / 2) * dx / field.rebin
        window = np.cos(np.outer(k, offsets)).mean(axis=1)
    smooth = power(k) * window**2 * np.exp(-((k * line.resolution) ** 2)) / np.pi
    waves = np.cos(np.outer(dx * np.arange(line.n_pixels), k))
    return toeplitz(simpson(smooth * waves, x=k)) + np.diag(line.sigma**2)


def write_deltas(path, rng, **changes):
    """Four sightlines of noise in picca's format. Returns their pixels, masks included."""
    rows = np.delete(np.arange(121), [10, 11, 12])
    tables, pixels = [fits.PrimaryHDU()], np.full((4, 121), np.nan)
    for number, values in enumerate(pixels):
        values[rows] = rng.normal(0, 0.3, len(rows))
        columns = {
            "LOGLAM": 3.6 + 1e-4 * rows,
            "DELTA": values[rows],
            "IVAR": 16.0 * (rows != 50),
        }
        table = fits.BinTableHDU.from_columns(
            [
                fits.Column(name, "D", array=np.broadcast_to(column, rows.shape))
                for name, column in (columns | changes).items()
                if column is not None
            ]
        )
        table.header.update(MEANZ=2 + 0.4 * number, MEANSNR=1 + number, MEANRESO=80.0)
        tables.append(table)
    fits.HDUList(tables).writeto(path)
    pixels[:, 50] = np.nan
    return pixels


def precise_bounds(xi):
    """r_lower, r_upper and y, from linear solves with 60 digits."""
    rows = []
    with mp.workdps(60):
        r = [mp.mpf(float(value)) / mp.mpf(float(xi[0])) for value in xi]
        for n in range(1, len(r)):
            centre, half_width = mp.mpf(0), mp.mpf(1)
            if n > 1:
                matrix = mp.matrix(
                    [[r[abs(i - j)] for i in range(n - 1)] for j in range(n - 1)]
                )
                weights = mp.lu_solve(matrix, mp.matrix(r[1:n]))
                centre = mp.fdot(weights, r[n - 1 : 0 : -1])
                half_width = 1 - mp.fdot(weights, r[1:n])
            y = mp.atanh((r[n] - centre) / half_width)
            rows.append([centre - half_width, centre + half_width, y])
    return np.array(rows, dtype=float).T


class PaperSum:
    """The paper's sum over modes for p(ξ), with enough digits to survive its cancellation.

    Equal modes are moved apart by far less than float64 can see.
    """

    def __init__(self, mode_means, digits=600):
        self.digits = digits
        with mp.workdps(digits):
            nudge = mp.mpf(10) ** -25
            means = [
                mp.mpf(float(m)) * (1 + i * nudge) for i, m in enumerate(mode_means) if m
            ]
            self.terms = [
                (a, a ** (len(means) - 1) / mp.fprod(a - b for b in means if b is not a))
                for a in means
            ]

    def _sum(self, x, power):
        """Σ weight exp(-x / μ) / |μ|^power over the modes on the side of x."""
        x = mp.mpf(float(x))
        terms = ((a, w) for a, w in self.terms if (a > 0) == (x >= 0))
        return mp.fsum(w * mp.exp(-x / a) / abs(a) ** power for a, w in terms)

    def logpdf(self, values):
        with mp.workdps(self.digits):
            return np.array([float(mp.log(self._sum(x, 1))) for x in values])

    def cdf(self, values):
        with mp.workdps(self.digits):
            tails = [(x, self._sum(x, 0)) for x in values]
            return np.array([float(1 - tail if x >= 0 else tail) for x, tail in tails])

    def derivative_ratio(self, x, order):
        """(-1)^k p^(k)(x) / p(x), for positive modes."""
        with mp.workdps(self.digits):
            return float(self._sum(x, order + 1) / self._sum(x, 1))


class OwnTheory(Theory):
    """The toy theory as a user might write it, with ξ as its only product."""

    def get_requirements(self):
        return {"A": None, "k0": None}

    def calculate(self, state, want_derived=True, **params):
        k = 2 * np.pi * np.arange(1, 32) / 100
        state["modes"] = k, params["A"] / params["k0"] * np.exp(-((k / params["k0"]) ** 2))
        state["derived"]["variance"] = state["modes"][1].sum() / 50

    def get_xi(self, field):
        k, power = self.current_state["modes"]
        return np.cos(np.outer(field.separations, k)) @ power / 50


class StandInLikelihood:
    """MontePython's base class runs each line of the .data file that has no #."""

    def __init__(self, path, data, command_line):
        for line in Path(path).read_text().splitlines():
            if "#" not in line:
                name, _, value = line.removeprefix("qg_xi.").rpartition("=")
                setattr(self, name.strip(), literal_eval(value.strip()))


class Block(dict):
    """CosmoSIS's DataBlock: values by section and name, all in lower case."""

    @classmethod
    def of(cls, **sections):
        return cls(
            {(s, k.lower()): v for s, block in sections.items() for k, v in block.items()}
        )

    def has_section(self, section):
        return bool(self.keys(section))

    def keys(self, section):
        return [key for key in self if key[0] == section]
