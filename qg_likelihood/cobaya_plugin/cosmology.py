"""What the spectra of galaxies take from the Boltzmann code, tabulated once a cosmology."""

import math
from collections.abc import Callable
from functools import cache, cached_property
from typing import Any

import numpy as np
from cobaya.theories.camb import CAMB
from cobaya.theories.classy import classy
from cobaya.theory import HelperTheory
from scipy.interpolate import CubicSpline, RegularGridInterpolator

from qg_likelihood._support.arrays import Array
from qg_likelihood.cobaya_plugin.theory import Component
from qg_likelihood.errors import InputError
from qg_likelihood.maths.projection import Projection, Term

#: In 1/Mpc: where the growth of P(k) is read off. It is linear, and inside the horizon.
_K_OF_GROWTH = 0.03
#: In 1/Mpc. Going from the first to 50 moves KiDS-1000's χ² by 0.003. CLASS needs the
#: second to find the nonlinear scale up to z = 3; it goes 1 further in z than it is asked.
_K_MAX, _K_MAX_OF_CLASS = 10.0, 30.0
#: The step in ln a at which P(k) is asked for. A spline then has the growth rate to 10⁻³.
_SPLINE_STEP = 0.1
#: The step in ln k and ln a of the tables. Straight lines then have ln P to 4 × 10⁻⁴.
_TABLE_STEP = 0.01


class Boltzmann(Component, HelperTheory):
    """Asks CAMB or CLASS for what a `CCLTheory` needs, and caches it by cosmology."""

    def __init__(self, owner: Component, k_max: float | None) -> None:
        name = f"{owner.get_name()}.projections"
        super().__init__({"stop_at_error": owner.stop_at_error}, name, timing=owner.timer)
        self.speed, self._k_max = 50, k_max
        self._end = self._depth = 0.0
        self._primordial: str | None = None

    def reach(self, model: Any, end: float, depth: float, *, primordial: bool) -> bool:
        """Prepare for distances to z = `end` and P(k) to `depth`. Is that a new request?"""
        before = self._end, self._depth, self._primordial
        self._end, self._depth = end, depth
        for code in model.components:
            if isinstance(code, classy):
                self._k_max = self._k_max or _K_MAX_OF_CLASS
            if primordial and isinstance(code, CAMB | classy):
                self._primordial = (
                    "CAMBdata" if isinstance(code, CAMB) else "CLASS_primordial"
                )
        if primordial and not self._primordial:
            raise InputError("f_NL needs the primordial spectrum. Add camb or classy.")
        return before != (self._end, self._depth, self._primordial)

    def must_provide(self, **requirements: Any) -> dict[str, Any]:
        super().must_provide(**requirements)
        self._z = np.expm1(np.linspace(0, math.log1p(self._end), 256))
        last = math.log1p(self._depth)
        z = np.expm1(np.linspace(0, last, max(math.ceil(last / _SPLINE_STEP) + 1, 6)))
        k_max = self._k_max or _K_MAX
        return {
            "Pk_grid": {"z": np.unique(z), "k_max": k_max, "nonlinear": (False, True)},
            "Hubble": {"z": np.unique(self._z)},
            "comoving_radial_distance": {"z": np.unique(self._z)},
            "angular_diameter_distance": {"z": self._z[-1:]},
            "omegam": None,  # both codes know this name, and count the neutrinos in it
        } | ({self._primordial: None} if self._primordial else {})

    def calculate(
        self, state: dict[str, Any], want_derived: bool = True, **params: float
    ) -> None:
        with self._logging_errors():
            cosmology = Cosmology(self.provider, self._z, self._primordial)
        state["projections"] = cache(lambda grid, end: LightCone(cosmology, grid, end))

    def get_projections(self) -> Callable[[Projection, float], "LightCone"]:
        """The light cone of the current cosmology, on any grid."""
        return self.current_state["projections"]


class Cosmology:
    """The background, and amplitudes as functions of ln a and ln k. Lengths are in Mpc."""

    def __init__(self, provider: Any, z: Array, primordial: str | None) -> None:
        chi = provider.get_comoving_radial_distance(z)
        transverse = (1 + z[-1]) * provider.get_angular_diameter_distance(z[-1:])[0]
        if abs(transverse / chi[-1] - 1) > 1e-4:
            raise InputError(
                "CCLTheory projects in flat space only. Fix the curvature at 0."
            )
        self.distance, self.redshift = CubicSpline(z, chi), CubicSpline(chi, z)
        self.omega_m = provider.get_param("omegam")
        #: The factor of Poisson's equation, 3/2 Ω_m H0² / c².
        self.poisson = (
            1.5 * self.omega_m * (provider.get_Hubble(z[:1])[0] / 299792.458) ** 2
        )
        first = -math.log1p(z[-1])
        self._log_a = np.linspace(first, 0, math.ceil(-first / _TABLE_STEP))
        self._linear, nonlinear = (provider.get_Pk_grid(nonlinear=n) for n in (False, True))
        growth, rate = self._evolved(self._linear, np.log([_K_OF_GROWTH]))
        #: The linear growth factor, which is 1 today, and its logarithmic rate.
        self.growth = CubicSpline(self._log_a, np.exp(growth[:, 0] - growth[-1, 0]))
        self.rate = CubicSpline(self._log_a, rate[:, 0])
        k = nonlinear[0]
        self._log_k = np.arange(math.log(k[0]), math.log(k[-1]), _TABLE_STEP)
        matter, _ = self._evolved(nonlinear, self._log_k, rate[:, 0])
        #: ln √P of the nonlinear matter.
        self.matter = self._table(matter)
        if primordial == "CAMBdata":
            k = np.geomspace(1e-6, 10, 100)
            self.curvature = k, provider.get_CAMBdata().Params.scalar_power(k)
        elif primordial:
            table = provider.get_CLASS_primordial()
            self.curvature = table["k [1/Mpc]"], table["P_scalar(k)"]

    def _evolved(
        self,
        grid: tuple[Array, Array, Array],
        log_k: Array,
        linear_rate: Array | None = None,
    ) -> tuple[Array, Array]:
        """ln √P and its rate f, by ln a and ln k.

        Before the code's first redshift, growth is linear, and 1 - f fades with the share
        of dark energy, as a³.
        """
        k, z, power = grid
        order = np.argsort(z)[::-1]
        amplitude = CubicSpline(np.log(k), np.log(power[order]) / 2, axis=1)(log_k)
        spline = CubicSpline(-np.log1p(z[order]), amplitude)
        known = self._log_a.clip(min=spline.x[0])
        earlier, rate = (self._log_a - known)[:, None], spline(known, 1)
        if linear_rate is not None:
            rate[:] = np.interp(spline.x[0], self._log_a, linear_rate)
        values = spline(known) + earlier - (1 - rate) * np.expm1(3 * earlier) / 3
        return values, 1 - (1 - rate) * np.exp(3 * earlier)

    def _table(self, values: Array) -> RegularGridInterpolator:
        """It goes on in straight lines, which are power laws."""
        axes = self._log_a, self._log_k
        return RegularGridInterpolator(axes, values, bounds_error=False, fill_value=None)

    @cached_property
    def linear(self) -> tuple[RegularGridInterpolator, ...]:
        """ln √P of the linear matter, and its rate, which neutrinos make depend on k."""
        return tuple(map(self._table, self._evolved(self._linear, self._log_k)))


class LightCone:
    """A cosmology on the cells of a `Projection`, out to the redshift `end`."""

    def __init__(self, cosmology: Cosmology, grid: Projection, end: float) -> None:
        self.cosmology, self.grid = cosmology, grid
        chi = cosmology.distance(end) * np.exp(grid.log_chi)
        self.chi = chi[: grid.n_inside]
        self.z = cosmology.redshift(self.chi)
        self.z_edges = cosmology.redshift(
            chi[: grid.n_inside + 1] / math.exp(grid.step / 2)
        )
        self.log_a = -np.log1p(self.z)
        self.growth = cosmology.growth(self.log_a)
        self._nu = grid.ell[:, None] + 0.5
        self._log_k = np.log(self._nu) - np.log(chi)
        self._on_the_cone = self.log_a, self._log_k[:, : grid.n_inside]
        self._exact_log_k = self._log_k[: grid.n_exact]
        self._matter = np.exp(cosmology.matter(self._on_the_cone)) / np.sqrt(self.chi)
        self._terms: dict[tuple[str, float], Term] = {}

    def matter(self, name: str, z: float) -> Term:
        """``density``, ``velocity``, ``convergence`` or ``shear``, of galaxies around z."""
        if (name, z) not in self._terms:
            ell, nu, limber = self._nu - 0.5, self._nu, self._matter
            bessel = {"density": "plain", "velocity": "velocity"}.get(name, "lensing")
            if name == "velocity":
                limber = limber * self.cosmology.rate(self.log_a)
            elif name == "convergence":
                limber = limber * (ell * (ell + 1) / nu**2)
            elif name == "shear":
                limber = limber * (np.sqrt((ell - 1) * ell * (ell + 1) * (ell + 2)) / nu**2)
            outer = self._at_redshift(self.cosmology.matter, z)
            self._terms[name, z] = self.grid.term(limber, outer, bessel)
        return self._terms[name, z]

    def _at_redshift(self, table: RegularGridInterpolator, z: float) -> Array:
        """An amplitude at the exact rows' k. One row of the table is quicker to read."""
        log_k = np.concatenate([[-30], table.grid[1], [30]])
        return np.exp(np.interp(self._exact_log_k, log_k, table((-math.log1p(z), log_k))))

    @cached_property
    def potential(self) -> Term:
        """Φ in the era of matter, which is 3/5 of the primordial curvature."""
        k, power = self.cosmology.curvature
        log_power = np.interp(self._log_k, np.log(k), np.log(power)) - 3 * self._log_k
        amplitude = 0.6 * math.sqrt(2) * np.pi * np.exp(log_power / 2)
        limber = amplitude[:, : len(self.chi)] / np.sqrt(self.chi)
        return self.grid.term(limber, amplitude[: self.grid.n_exact], tilt=-1.5)

    @cached_property
    def isw(self) -> tuple[Array, Term]:
        """The kernel and the term of ΔT / T = 2 ∫ dχ ∂Φ/∂η, by Poisson's equation."""
        amplitude, rate = self.cosmology.linear
        potential = np.exp(amplitude(self._on_the_cone) - 2 * self._on_the_cone[1])
        limber = potential * (1 - rate(self._on_the_cone)) / np.sqrt(self.chi)
        outer = self._at_redshift(amplitude, 0.0) * np.exp(-2 * self._exact_log_k)
        hubble = self.cosmology.redshift(self.chi, 1)
        return 2 * self.cosmology.poisson * hubble, self.grid.term(limber, outer, tilt=-1.5)
