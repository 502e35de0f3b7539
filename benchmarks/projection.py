"""Each term of CCLTheory, against a plain Bessel integral and CAMB's own source spectra.

The integral takes √P(k, z) and the background straight from CAMB, and sums j_ℓ(kχ) over
even grids in k and χ. Where a kernel is too broad for that, at high ℓ, Limber's
approximation is exact and stands in. The table gives the worst relative error over ℓ.
"""

import logging
import tempfile
from collections.abc import Callable
from contextlib import chdir
from typing import Any

import camb
import numpy as np
from camb.sources import SplinedSourceWindow
from cobaya.model import get_model
from scipy.special import spherical_jn

from qg_likelihood._support.text import format_table
from qg_likelihood.fields.binned import AngularField

from setups import TINY, command_line, sized

COSMOLOGY = {"H0": 67.5, "ombh2": 0.0224, "omch2": 0.12, "As": 2.1e-9, "ns": 0.965}
CAMB = {"halofit_version": "takahashi", "lens_potential_accuracy": 0}
ELL = np.array(sized([2, 3, 5, 10, 17, 30, 60, 105, 200, 330, 480, 700, 1000], [2]))
T_CMB = 2.7255e6

Shape = Callable[[np.ndarray], np.ndarray]
#: The rows of each table, and the n(z) that they stand for.
SHAPES: dict[str, tuple[np.ndarray, Shape]] = {
    "broad": (np.arange(0.01, 4, 0.02), lambda z: z**2 * np.exp(-((z / 1.1) ** 2))),
    "thin": (
        np.arange(0.75, 0.85, 0.002),
        lambda z: np.exp(-0.5 * ((z - 0.8) / 0.01) ** 2),
    ),
    "flat": (np.arange(0.605, 0.65, 0.01), lambda z: 1.0 * (abs(z - 0.625) < 0.025)),
    "unpadded": (np.arange(0.435, 0.7, 0.01), lambda z: z * (abs(z - 0.565) < 0.135)),
}
#: The parameters that leave one term of the counts, or of the shear.
TERMS: dict[str, dict[str, float]] = {
    "density": {"b_1": 1},
    "with rsd": {"b_1": 1},
    "f_NL": {"f_NL": 50},
    "magnification": {"s_1": 1},
    "lensing": {},
    "alignments": {"A_IA": 1e5},
}
NEUTRAL = {"b_1": 0.0, "f_NL": 0.0, "s_1": 0.4, "A_IA": 0.0}


def ours(name: str, rsd: bool, **cosmology: float) -> Callable[..., np.ndarray]:
    """C_ℓ of the pairs of counts, shear and temperature, as a function of parameters."""
    z, shape = SHAPES[name]
    header = "z counts shear" if name in ("broad", "thin") else "z_mid counts shear"
    np.savetxt("n.txt", np.column_stack([z, shape(z), shape(z)]), header=header)
    tracers = [{"kind": k, "name": k} for k in ("counts", "shear", "temperature")]
    field = AngularField(
        area=2e4, edges=[60, 120], tracers=tracers, ell_max=sized(1200, 50)
    )
    own = {"n_of_z": "n.txt", "rsd": rsd, "lensed": False, "k_max": sized(10, 1)}
    asks = {"external": lambda _self=None: 0, "requires": {"mode_powers": {"field": field}}}
    model = get_model(
        {
            "theory": {"camb": {"extra_args": CAMB}, "qg_likelihood.CCLTheory": own},
            "likelihood": {"asks": asks},
            "params": COSMOLOGY
            | cosmology
            | {key: {"prior": [-1e6, 1e6]} for key in NEUTRAL},
            "debug": logging.ERROR,
        }
    )

    def spectra(**params: float) -> np.ndarray:
        model.logposterior(NEUTRAL | params)
        rows = model.provider.get_mode_powers(field).reshape(6, -1)
        return np.array([np.interp(ELL, np.unique(field.wavenumbers), r) for r in rows])

    return spectra


class Plain:
    """Δ_ℓ(k) of each term, summed over distances."""

    def __init__(self) -> None:
        redshifts = np.expm1(np.linspace(np.log(7), 0, 40))
        params = camb.set_params(
            **COSMOLOGY,
            **CAMB,
            lmax=50,
            redshifts=redshifts,
            kmax=sized(10, 1),
            WantCls=False,
        )
        params.NonLinear = camb.model.NonLinear_pk
        self.camb = camb.get_results(params)
        units = {"hubble_units": False, "k_hunit": False, "extrap_kmax": 1e4}
        self.nonlinear, self.linear = (
            self.camb.get_matter_power_interpolator(nonlinear=n, **units) for n in (1, 0)
        )
        self.poisson = 1.5 * params.omegam * self.camb.h_of_z(0) ** 2

    def spectra(self, name: str, ell: int, term: str) -> np.ndarray:
        """The term's own spectrum, and its cross spectrum with the ISW."""
        rows = SHAPES[name][0]
        half = (rows[1] - rows[0]) / 2
        near, far = self.camb.comoving_radial_distance([rows[0] - half, rows[-1] + half])
        whole = term in ("lensing", "magnification") or name == "broad"
        if whole and ell > 30:
            return self._limber(name, ell, term, far)
        start, lowest = (0.0, 1e-5) if whole else (near, max(1e-5, 0.8 * (ell - 9) / far))
        highest = 0.2 if whole else 0.3 + 2 * ell / near
        k = np.arange(lowest, sized(highest, 0.01), 0.5 / far)
        if ell < 30:
            k = np.union1d(k, np.geomspace(1e-5, 20 / far, 300))
        delta = self._delta(name, ell, term, k, start, far)
        own = 2 / np.pi * np.trapezoid(k**2 * delta**2, k)
        if whole:  # larger k come from close by
            own += self._limber(name, ell, term, far, k[-1])[0]
        if ell > 30:
            return np.array([own, self._limber(name, ell, term, far)[1]])
        low = k < 0.1
        isw = self._delta(
            name, ell, "isw", k[low], 0.0, self.camb.comoving_radial_distance(5.9)
        )
        return np.array(
            [own, 2 / np.pi * np.trapezoid(k[low] ** 2 * delta[low] * isw, k[low])]
        )

    def _limber(
        self, name: str, ell: int, term: str, far: float, lowest: float = 0
    ) -> np.ndarray:
        chi = (np.arange(20000) + 0.5) * far / 20000
        z, k = self.camb.redshift_at_comoving_radial_distance(chi), (ell + 0.5) / chi
        inside = k < 1e4
        chi, z, k = chi[inside], z[inside], k[inside]
        own, isw = (
            self._source(name, ell, t, k, chi, z, grid=False) for t in (term, "isw")
        )
        return np.trapezoid([own**2, own * isw] / chi**2 * (k > lowest), chi)

    def _delta(
        self, name: str, ell: int, term: str, k: np.ndarray, near: float, far: float
    ) -> np.ndarray:
        count = max(int((far - near) * k[-1] * 1.5), 400)
        step = (far - near) / count
        chi = near + (np.arange(count) + 0.5) * step
        z = self.camb.redshift_at_comoving_radial_distance(chi)
        x = np.append(np.geomspace(1e-9, 1, 2000), np.arange(1.04, k[-1] * far + 1, 0.04))
        bessel = spherical_jn(ell, x)
        second = (ell * (ell + 1) / x**2 - 1) * bessel - 2 / x * spherical_jn(ell, x, True)
        parts = []
        for rows in np.array_split(k, 1 + len(k) * count // 10**6):
            source, phases = (
                self._source(name, ell, term, rows, chi, z),
                np.outer(chi, rows),
            )
            values = np.interp(phases, x, bessel)
            if term == "with rsd":
                values -= self._rate(z, 0.03)[:, :1] * np.interp(phases, x, second)
            parts.append(step * (source * values).sum(axis=0))
        return np.concatenate(parts)

    def _rate(self, z: np.ndarray, k: Any, grid: bool = True) -> np.ndarray:
        scale = -(1 + z[:, None]) if grid else -(1 + z)
        return scale * self.linear(z, np.log(k), dx=1, grid=grid) / 2

    def _source(self, name: str, ell: int, term: str, k, chi, z, grid: bool = True):
        """What multiplies j_ℓ(kχ), on a grid of χ and k or along a line."""
        column = (slice(None), None) if grid else slice(None)
        hubble = self.camb.h_of_z(z)
        if term == "isw":
            potential = (
                self.poisson * np.exp(self.linear(z, np.log(k), grid=grid) / 2) / k**2
            )
            return 2 * T_CMB * hubble[column] * (1 - self._rate(z, k, grid)) * potential
        n = SHAPES[name][1](z) * hubble
        n /= n.sum() * (chi[1] - chi[0])
        if term == "f_NL":  # b - p is -1
            primordial = 9 / 25 * 2 * np.pi**2 * self.camb.Params.scalar_power(k) / k**3
            return -2 * 1.686 * 50 * n[column] * np.sqrt(primordial)
        matter = np.exp(self.nonlinear(z, np.log(k), grid=grid) / 2)
        if term in ("density", "with rsd"):
            return n[column] * matter
        if term == "alignments":
            growth = np.sqrt(self.linear.P(z, 0.03).ravel() / self.linear.P(0, 0.03))
            kernel = -1e5 * 0.0138768 * self.camb.Params.omegam * n / growth
        else:
            behind = np.cumsum([n[::-1], (n / chi)[::-1]], axis=1) * (chi[1] - chi[0])
            kernel = (
                self.poisson * (1 + z) * chi * (behind[0] - chi[::-1] * behind[1])[::-1]
            )
        factor = np.sqrt((ell + 2.0) * (ell + 1) * ell * (ell - 1))
        if term == "magnification":
            factor = 3 * ell * (ell + 1)
        return factor * kernel[column] * matter / (k * chi[column]) ** 2


def against_the_integral(names: list[str]) -> None:
    plain, rows = Plain(), []
    for name in names:
        models = {rsd: ours(name, rsd) for rsd in (False, True)}
        for term, params in TERMS.items():
            found = models[term == "with rsd"](**params)
            found = found[[3, 4] if term in ("lensing", "alignments") else [0, 2]]
            errors = (
                found / np.transpose([plain.spectra(name, ell, term) for ell in ELL]) - 1
            )
            worst = [f"{e[abs(e).argmax()]:+.2%} at {ELL[abs(e).argmax()]}" for e in errors]
            rows.append([name, term, *worst])
    print(format_table(["n(z)", "term", "its own spectrum", "with the ISW"], rows))


def against_camb() -> None:
    """CAMB's sources are linear and its bias is of the cold matter, so A_s is made small
    and the neutrinos massless. A large b or s leaves one of its terms, and with hardly any
    free electrons its temperature has no Doppler term.
    """
    z, shape = SHAPES["broad"]
    linear = {"As": 1e-12, "mnu": 0.0}
    params = camb.set_params(**COSMOLOGY | linear, lmax=60, max_eta_k=3000, DoLensing=False)
    params.NonLinear, params.Want_CMB_lensing = camb.model.NonLinear_none, False
    params.Reion.set_zrei(7.0)
    params.Reion.fraction, params.Reion.include_helium_fullreion = 1e-3, False
    sources = params.SourceTerms
    sources.limber_windows, sources.counts_lensing = False, True
    for effect in "velocity", "radial", "timedelay", "ISW", "potential", "evolve":
        setattr(sources, f"counts_{effect}", False)
    window = {"z": z, "W": shape(z)}
    params.SourceWindows = [
        SplinedSourceWindow(bias=1e4, dlog10Ndm=0.4, **window),
        SplinedSourceWindow(bias=0.0, dlog10Ndm=1e4, **window),
        SplinedSourceWindow(source_type="lensing", **window),
    ]
    theirs = camb.get_results(params).get_cmb_unlensed_scalar_array_dict(raw_cl=True)
    ell, spectra = ELL[ELL <= 30], ours("broad", rsd=False, **linear)
    density, magnification = spectra(b_1=1e4), spectra(s_1=1e4)
    to_shear = np.sqrt((ell + 2) * (ell - 1) / (ell * (ell + 1)))
    pairs = {
        "density": (density[0], "W1xW1", 1),
        "magnification": (magnification[0], "W2xW2", 1),
        "shear": (density[3], "W3xW3", to_shear**2),
        "density x shear": (density[1], "W1xW3", to_shear),
        "density x ISW": (density[2], "TxW1", T_CMB),
        "magnification x ISW": (magnification[2], "TxW2", T_CMB),
        "shear x ISW": (density[4], "TxW3", T_CMB * to_shear),
    }
    rows = [
        [label, *(f"{e:+.2%}" for e in found[: len(ell)] / (theirs[key][ell] * factor) - 1)]
        for label, (found, key, factor) in pairs.items()
    ]
    print()
    print(format_table(["broad, against CAMB at", *map(str, ell)], rows))


def main() -> None:
    parser = command_line(__doc__)
    parser.add_argument("shapes", nargs="*", help=f"Some of {', '.join(SHAPES)}.")
    names = parser.parse_args().shapes or (["thin"] if TINY else [*SHAPES])
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        against_the_integral(names)
        if "broad" in names:
            against_camb()


if __name__ == "__main__":
    main()
