"""Surveys on a masked sky, and Gaussian maps of them as an observer would measure those.

The skies are sums of random harmonics at the pixel centres, with white noise added. ξ is
the exact sum over pairs of pixels that ``measure`` makes. Nothing here uses the
likelihood's model of the mean or of the scatter.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import ducc0
import healpy
import numpy as np

import qg_likelihood as qg
from qg_likelihood.fields import field_from_options
from qg_likelihood.fields.binned.pair_sums import MapEstimator

from setups import EXAMPLES

COUNTS, SHAPES = {"spin": 0, "noise": 1e-6}, {"spin": 2, "n_eff": 1.311, "sigma_e": 0.27}
ELL = np.arange(1.0, 401)
TAPER = np.exp(-((ELL / 220) ** 4))
GALAXIES = 1e-5 * (ELL / 30) ** -1.2 * TAPER
SHEAR = 4e-8 / (1 + (ELL / 35) ** 1.6) * TAPER  # much like the last bin of KiDS-1000


def patch(area: float, nside: int, *, holes: int = 0, aspect: float = 1.5) -> np.ndarray:
    """A rectangle on the equator, less so many round holes of 1° to 2° in radius."""
    lon, lat = healpy.pix2ang(nside, np.arange(12 * nside**2), lonlat=True)
    width = math.sqrt(area * aspect)
    height = math.degrees(math.asin(math.radians(area / width / 2)))
    mask = 1.0 * ((np.abs(lon - 180) < width / 2) & (np.abs(lat) < height))
    for x, y, size in np.random.default_rng(0).uniform(-1, 1, (holes, 3)):
        centre = healpy.ang2vec(180 + x * width / 2, y * height, lonlat=True)
        mask[healpy.query_disc(nside, centre, math.radians(1.5 + size / 2))] = 0
    return mask


@dataclass(frozen=True)
class Survey:
    """`table` has ℓ and the spectra. `told` changes the field that the likelihood gets.

    The maps have the pixels of `mask`. With `mocks`, so many of them give a covariance.
    """

    name: str
    mask: Callable[[], np.ndarray]
    edges: np.ndarray
    table: np.ndarray
    tracers: tuple[dict, ...] = (COUNTS,)
    remove: str | None = "mean"
    pivot: float = 30.0
    told: dict = field(default_factory=dict)
    mocks: int = 0

    @cached_property
    def weights(self) -> np.ndarray:
        return self.mask()

    def calibrate(self, mocks: np.ndarray | None = None) -> qg.Bundle:
        described = {
            "kind": "angular",
            "mask": self.weights,
            "estimator": "map",
            "remove": self.remove,
            "unit": "deg",
            "edges": self.edges,
            "tracers": self.tracers,
        } | self.told
        if "area" in described:
            described |= {"mask": None, "estimator": "catalogue"}
        spectrum = {"model": "table", "file": self.table, "pivot": self.pivot}
        covariance = {} if mocks is None else {"covariance": {"mocks": mocks}}
        return qg.calibrate({"field": described, "spectrum": spectrum} | covariance)

    def observe(self, truths: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """ξ of one sky for each (A, n)."""
        bins, estimator = self._bins, self._estimator
        rows = max(1, 2**21 // len(estimator.pixels))
        parts = [
            estimator.measure(np.array([self._maps(*truth, rng) for truth in some]))
            for some in np.split(truths, range(rows, len(truths), rows))
        ]
        return np.concatenate(parts).reshape(-1, len(bins))

    def _maps(self, A: float, n: float, rng: np.random.Generator) -> np.ndarray:
        ell, size, pixels = self.table[:, 0], len(self.tracers), self._estimator.pixels
        spectra, (a, b) = np.zeros((len(ell), size, size)), np.triu_indices(size)
        spectra[:, a, b] = spectra[:, b, a] = self.table[:, 1:]
        roots = np.zeros((int(ell[-1]) + 1, size, size))
        roots[ell.astype(int)] = np.linalg.cholesky(spectra)
        roots[ell.astype(int)] *= np.sqrt(A * (ell / self.pivot) ** n)[:, None, None]
        degree, order = self._harmonics
        unit = rng.standard_normal((size, 2 * len(degree))).view(complex) / math.sqrt(2)
        unit[:, order == 0] = math.sqrt(2) * unit[:, order == 0].real
        maps = []
        for index, tracer in enumerate(self._field.tracers):
            alm = sum(roots[degree, index, j] * unit[j] for j in range(index + 1))
            alm = np.array([alm * (degree > 1), 0 * alm] if tracer.spin else [alm])
            sky = ducc0.sht.synthesis(
                alm=alm, spin=tracer.spin, lmax=len(roots) - 1, **self._rings
            )[:, pixels]
            variance = tracer.noise_power * len(self.weights) / (4 * math.pi)
            noise = np.sqrt(variance / self.weights[pixels])
            maps.extend(sky + noise * rng.standard_normal(sky.shape))
        return np.array(maps)

    @cached_property
    def _field(self):

        block = {"unit": "deg", "edges": self.edges, "tracers": self.tracers}
        return field_from_options({"kind": "angular", "mask": self.weights} | block)

    @property
    def _bins(self):
        return self._field.bins

    @cached_property
    def _estimator(self) -> MapEstimator:
        own = replace(self._field, remove=self.remove)
        return MapEstimator(own.observed, own.bins, own.radians)

    @cached_property
    def _harmonics(self) -> tuple[np.ndarray, np.ndarray]:
        return healpy.Alm.getlm(int(self.table[-1, 0]))

    @cached_property
    def _rings(self) -> dict:
        """Only those that the mask touches."""
        rings = ducc0.healpix.Healpix_Base(self._field.mask.nside, "RING").sht_info()
        used = np.add.reduceat(self.weights, rings["ringstart"].astype(int)) > 0
        return {name: values[used] for name, values in rings.items()}


def surveys(data: Path | None) -> Iterator[Survey]:
    """Those of Planck, DES and BOSS need the folder of public `data`.

    A catalogue's maps are so fine that their lattice does not show in the smallest bin.
    """
    galaxies, shear = np.column_stack([ELL, GALAXIES]), np.column_stack([ELL, SHEAR])
    to_10, to_15 = np.geomspace(1, 10, 6), np.geomspace(1, 15, 8)
    yield Survey(
        "w, 1000 deg2 with holes", lambda: patch(1100, 128, holes=15), to_15, galaxies
    )
    if data:
        yield Survey(
            "C(theta), Planck's mask",
            lambda: healpy.read_map(data / "planck/mask_16.fits", dtype=float),
            np.linspace(4.5, 172.5, 13),
            np.loadtxt(data / "planck/cl_16.txt"),
            ({"spin": 0},),
            "dipole",
            pivot=5.0,
        )
        for name, last in ("DES", 30), ("BOSS", 40):
            path = data / f"sky/{name.lower()}_mask.fits"
            yield Survey(
                f"w, the mask of {name}",
                lambda path=path: healpy.read_map(path, dtype=float),
                np.geomspace(2, last, 9),
                galaxies,
            )
    yield Survey(
        "w, a catalogue on 1500 deg2",
        lambda: patch(1600, 512, holes=15, aspect=2.5),
        to_15,
        galaxies,
        told={"estimator": "catalogue"},
    )
    shapes = Survey(
        "xi+-, 800 deg2", lambda: patch(800, 128), to_10, shear, (SHAPES,), None
    )
    yield shapes
    yield Survey(
        "xi+-, gamma_t and w, with holes",
        lambda: patch(2000, 128, holes=20),
        to_10,
        np.column_stack([ELL, SHEAR, 0.6 * np.sqrt(SHEAR * GALAXIES), GALAXIES]),
        (SHAPES, COUNTS),
    )
    # Beyond ℓ = 500 the example's power is far below its noise, and is rolled off.
    rows, ell = np.loadtxt(EXAMPLES.parent / "data/wtheta_cl.txt"), np.arange(1.0, 901)
    example = np.exp(np.interp(np.log(ell), *np.log(rows.T)) - (ell / 650) ** 6)
    yield Survey(
        "the w(theta) example, by its area",
        lambda: patch(1000, 512),
        to_15,
        np.column_stack([ell, example]),
        told={"area": 1000.0},
    )
    by_area = replace(
        shapes,
        name="xi+-, 1000 deg2, by area and covariance",
        mask=lambda: patch(1100, 256, holes=15),
        told={"area": 1000.0},
        mocks=3000,
    )
    yield by_area
    unstated = {"area": 1000.0, "tracers": [{"spin": 2}]}
    yield replace(by_area, name="the same, with its noise unstated", told=unstated)
