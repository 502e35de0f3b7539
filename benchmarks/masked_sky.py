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


def lobes(nside: int) -> np.ndarray:
    """About 800 deg² in three lobes at mid latitude, with holes."""
    points = np.array(healpy.pix2vec(nside, np.arange(12 * nside**2)))
    x, y, z = healpy.Rotator(rot=[60, 35])(points)
    radius = np.degrees(np.arccos(x.clip(-1, 1)))
    holes = np.cos(37 * y + 1) * np.cos(41 * z) > 0.85
    return 1.0 * (radius < 16 + 5 * np.cos(3 * np.arctan2(z, y))) * ~holes


def cap(nside: int, radius: float, lon: float, lat: float) -> np.ndarray:
    """A round mask. Angles are in degrees."""
    points = np.array(healpy.pix2vec(nside, np.arange(12 * nside**2)))
    centre = healpy.ang2vec(lon, lat, lonlat=True)
    return 1.0 * (centre @ points > math.cos(math.radians(radius)))


@dataclass(frozen=True)
class Survey:
    """`table` has ℓ and the spectra. `told` changes the field that the likelihood gets.

    The maps have the pixels of `mask`. With `mocks`, so many of them give a covariance.
    The truths are A (ℓ / `pivot`)^n times the table, with A and n uniform in the `prior`.
    log L is computed at so many Chebyshev `nodes` in log A and n.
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
    nodes: tuple[int, int] = (6, 6)
    prior: tuple = ((0.3, 2.5), (-0.8, 0.8))

    @cached_property
    def weights(self) -> np.ndarray:
        return self.mask()

    def factor(self, points: np.ndarray, ell: np.ndarray) -> np.ndarray:
        """[point, ℓ]: the spectra over the table's."""
        return points[:, :1] * (ell / self.pivot) ** points[:, 1:]

    def calibrate(self, mocks: np.ndarray | None = None) -> qg.Bundle:
        described = self._block | self.told
        if "area" in described:
            described |= {"mask": None, "estimator": "catalogue"}
        spectrum = {"model": "table", "file": self.table, "pivot": self.pivot}
        covariance = {} if mocks is None else {"covariance": {"mocks": mocks}}
        given = {"field": described, "spectrum": spectrum} | covariance
        return qg.calibrate(given)

    def observe(self, factors: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """ξ of one sky for each row of `factor` at the table's ℓ."""
        rows = max(1, 2**21 // len(self._estimator.pixels))
        parts = [
            self._estimator.measure(np.array([self._maps(one, rng) for one in some]))
            for some in np.split(factors, range(rows, len(factors), rows))
        ]
        return np.concatenate(parts)

    def _maps(self, factor: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        ell, size, pixels = self.table[:, 0], len(self.tracers), self._estimator.pixels
        spectra, (a, b) = np.zeros((len(ell), size, size)), np.triu_indices(size)
        spectra[:, a, b] = spectra[:, b, a] = self.table[:, 1:] * factor[:, None]
        roots = np.zeros((int(ell[-1]) + 1, size, size))
        roots[ell.astype(int)] = np.linalg.cholesky(spectra)
        degree, order = self._harmonics
        unit = rng.standard_normal((size, 2 * len(degree))).view(complex) / math.sqrt(2)
        unit[:, order == 0] = math.sqrt(2) * unit[:, order == 0].real
        maps = []
        for index, tracer in enumerate(self._field.observed):
            alm = sum(roots[degree, index, j] * unit[j] for j in range(index + 1))
            alm = np.array([alm * (degree > 1), 0 * alm] if tracer.spin else [alm])
            sky = ducc0.sht.synthesis(
                alm=alm, spin=tracer.spin, lmax=len(roots) - 1, **self._rings
            )[:, pixels]
            maps.extend(sky + self._noise[index] * rng.standard_normal(sky.shape))
        return np.array(maps)

    @property
    def _block(self) -> dict:
        block = {"kind": "angular", "mask": self.weights, "estimator": "map", "unit": "deg"}
        return block | {"remove": self.remove, "edges": self.edges, "tracers": self.tracers}

    @cached_property
    def _field(self):
        return field_from_options(self._block)

    @cached_property
    def _estimator(self) -> MapEstimator:
        return MapEstimator(self._field.observed, self._field.bins, self._field.radians)

    @cached_property
    def _noise(self) -> list[np.ndarray]:
        """Its σ in each pixel, for each tracer."""
        variances = [t.mask.filled(t.noise_variances()) for t in self._field.observed]
        return [np.sqrt(own[self._estimator.pixels]) for own in variances]

    @cached_property
    def _harmonics(self) -> tuple[np.ndarray, np.ndarray]:
        return healpy.Alm.getlm(int(self.table[-1, 0]))

    @cached_property
    def _rings(self) -> dict:
        """Only those that a mask touches."""
        rings = ducc0.healpix.Healpix_Base(self._field.mask.nside, "RING").sht_info()
        used = rings["ringstart"].searchsorted(self._estimator.pixels, "right") - 1
        return {name: values[np.unique(used)] for name, values in rings.items()}


class Quasars(Survey):
    """The parameters are the bias b and f_NL, and the table is for b = 2.3.

    f_NL adds to b about 0.25 (b - 1)/(ℓ² + 9).
    """

    def factor(self, points: np.ndarray, ell: np.ndarray) -> np.ndarray:
        b, f_nl = points.T[..., None]
        return ((b + f_nl * (b - 1) * 0.25 / (ell**2 + 9)) / 2.3) ** 2


class Smooth(Survey):
    """Signal and noise both end with the table, and ξ is measured in harmonics.

    At each angle it is the masked map's correlation over the mask's, less the noise's own.
    That is averaged over the area of a bin, so that no lattice and no mask show in its
    mean.
    """

    def observe(self, factors: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        ell, noise = self.table[:, 0].astype(int), self.tracers[0]["noise"]
        last, nside = 2 * ell[-1], healpy.get_nside(self.weights)
        rings = ducc0.healpix.Healpix_Base(nside, "RING").sht_info() | {"spin": 0}

        def power(values: np.ndarray) -> np.ndarray:
            alm = ducc0.sht.adjoint_synthesis(map=values[None], lmax=last, **rings)
            return healpy.alm2cl(alm[0])

        x, weights = np.polynomial.legendre.leggauss(24)
        ends = np.cos(np.radians(self.edges))[:, None]
        legendre = np.polynomial.legendre.legvander(
            ends[1:] + (ends[:-1] - ends[1:]) * (1 + x) / 2, last
        )
        legendre *= (2 * np.arange(last + 1) + 1) / (4 * math.pi)
        pairs, degree, rows = legendre @ power(self.weights), self._harmonics[0], []
        for factor in factors:
            spectrum = np.bincount(ell, self.table[:, 1] * factor + noise)
            unit = rng.standard_normal(2 * len(degree)).view(complex) / math.sqrt(2)
            unit[: len(spectrum)] = math.sqrt(2) * unit[: len(spectrum)].real
            alm = (unit * np.sqrt(spectrum)[degree])[None]
            sky = ducc0.sht.synthesis(alm=alm, lmax=ell[-1], **rings)[0]
            xi = legendre @ power(self.weights * sky) / pairs - noise * legendre[
                ..., ell
            ].sum(axis=-1)
            rows.append(xi @ weights / 2)
        return np.array(rows)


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
    steep = 4e-8 * (ELL / 35) ** -1.2 * np.exp(-((ELL / 140) ** 4))
    yield Survey(
        "xi+-, three lobes with holes",
        lambda: lobes(64),
        to_10,
        np.column_stack([ELL, steep])[:220],
        (SHAPES,),
        None,
    )
    yield Smooth(
        "w, by area and covariance; smooth noise",
        lambda: (
            (1 + np.tanh((17.9 - np.degrees(healpy.pix2ang(64, np.arange(49152))[0])) / 2))
            / 2
        ),
        to_15,
        galaxies[:90],
        remove="none",
        told={"area": 1000.0},
        mocks=3000,
    )
    on_lattice = Survey(
        "w, by area and covariance; bins from 2 pixels",
        lambda: patch(1100, 128, holes=15),
        to_15,
        galaxies,
        told={"area": 1000.0},
        mocks=3000,
    )
    yield on_lattice
    disc = {"mask": cap(128, 17.9, 180, 0)}
    yield replace(on_lattice, name="the same, with a disc as its mask", told=disc)
    yield from own_masks()
    if data:
        yield from public(data)


def own_masks() -> Iterator[Survey]:
    """Tracers that were observed on different ground."""
    ell, edges = ELL[:90], np.array([4, 7, 12, 20, 35, 60.0])
    cut = np.exp(-((ell / 50) ** 4))
    counts, shear = 1e-4 * (ell / 10) ** -1.2 * cut, 4e-7 / (1 + (ell / 9) ** 1.6) * cut
    first, second = cap(32, 45, 0, 20), cap(32, 40, 45, 30)
    sample = {"spin": 0, "noise": 1e-5}
    yield Survey(
        "two galaxy samples that partly overlap",
        lambda: first,
        edges,
        np.column_stack([ell, counts, 1.35 * counts, 2 * counts]),
        (sample, sample | {"mask": second}),
        pivot=10.0,
    )
    cmb = 6e3 / (ell * (ell + 1)) * cut
    z = healpy.pix2vec(32, np.arange(12 * 32**2))[2]
    planck = {
        "mask": 1.0 * (np.abs(z) > 0.3),
        "remove": "dipole",
        "pixel_variance": 4 + 8 * z**2,
    }
    yield Survey(
        "temperature with counts",
        lambda: cap(32, 55, 0, 50),
        edges,
        np.column_stack([ell, cmb, np.sqrt(cmb * counts) * 0.5 / (1 + ell / 15), counts]),
        (planck, sample),
        pivot=10.0,
        nodes=(7, 7),
    )
    yield Survey(
        "counts with shear, a mask each",
        lambda: first,
        edges[:-1],
        np.column_stack([ell, counts, 0.6 * np.sqrt(counts * shear), shear]),
        (sample, {"spin": 2, "noise": 5e-8, "mask": cap(32, 32, 30, 30)}),
        pivot=10.0,
    )


def public(data: Path) -> Iterator[Survey]:
    """Fine bins under Planck's mask, and Quaia's selection function with its templates."""
    planck = healpy.read_map(data / "planck/mask_128.fits", dtype=float)
    ell = ELL[:128]
    beam = healpy.gauss_beam(math.radians(5.33), 128)[1:] ** 2
    for count in 28, 42:
        yield Survey(
            f"C(theta), Planck's mask at nside 32, {count} bins",
            lambda: 1.0 * (healpy.ud_grade(planck, 32) > 0.9),
            np.linspace(4.5, 172.5, count + 1),
            np.column_stack([ell, 5000 / ell**2 * beam]),
            ({"spin": 0},),
            "dipole",
            pivot=12.0,
            nodes=(7, 7),
        )
    selection = healpy.read_map(data / "sky/quaia_selection.fits", dtype=float)
    templates = [np.load(data / f"sky/{name}.npy") for name in ("dust", "stars")]
    yield Quasars(
        "Quaia's selection, dipole, dust and stars out",
        lambda: selection * (selection > 0.5),
        np.array([2, 4, 7, 12, 20, 30, 45, 60, 80, 100.0]),
        np.column_stack([ell, 6e-6 / (1 + (ell / 60) ** 1.5) * np.exp(-((ell / 90) ** 4))]),
        ({"spin": 0, "noise": 1e-5, "templates": templates},),
        "dipole",
        nodes=(5, 9),
        prior=((1.5, 3.2), (-30.0, 150.0)),
    )
