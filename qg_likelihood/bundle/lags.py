"""Bundles of even lags: at one fiducial, and over a range of theories.

At a fiducial, a bundle holds the parts of the quasi-Gaussian (the paper's equation 22):
p(ξ0), and the mean and covariance of y at each ξ0.
"""

import math
import textwrap
from abc import abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from typing import Any, ClassVar, Self

import numpy as np

from qg_likelihood._support.arrays import Array, as_finite, is_increasing
from qg_likelihood._support.text import format_table
from qg_likelihood.bundle.base import Bundle, Shapes
from qg_likelihood.bundle.recipe import (
    MockRecipe,
    RangeRecipe,
    Recipe,
    SpectrumRecipe,
    lag_recipe,
)
from qg_likelihood.errors import InputError
from qg_likelihood.fields import LagField
from qg_likelihood.fields.periodic import PeriodicField
from qg_likelihood.maths.gamma_sums import logpdf_gamma_sum
from qg_likelihood.maths.gaussianity import (
    MOST_COLUMNS,
    gaussian_floor,
    logpdf_sinh_arcsinh,
)
from qg_likelihood.maths.range_density import N_FIRST, RangeDensity
from qg_likelihood.maths.range_fit import Flexibility, Quality
from qg_likelihood.maths.whitening import square_root

#: How many values of ξ0 the moments of y are kept at: about one for each σ, out to 7σ.
N_BINS = 16
#: A fit to a sample takes the mean of y as a polynomial of this degree in log ξ0. A
#: higher one would be mostly noise for a few hundred mocks.
FIT_DEGREE = 2
# Chains that are to be resumed have recorded the hash of these, in this order.
_HASHED = [
    "xi_mean",
    "xi_cov",
    "mode_means",
    "xi0_bins",
    "y_mean",
    "y_cov",
    "y_mean_full",
    "y_cov_full",
    "effective_size",
    "y_mean_error",
    "y_std_error",
    "xi0_fit",
]

_DENSITY = {f"range_{f.name}": f.name for f in fields(RangeDensity)}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class FiducialBundle(Bundle):
    """The mean and covariance of y in each of the `xi0_bins`, and over all ξ0."""

    recipe: SpectrumRecipe | MockRecipe
    xi0_bins: Array
    y_mean: Array
    y_cov: Array
    y_mean_full: Array
    y_cov_full: Array
    effective_size: Array
    y_mean_error: Array
    y_std_error: Array

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (
            is_increasing(self.xi0_bins) and min(self.xi0_bins[0], self.xi_mean[0]) > 0
        ):
            raise InputError("its values of xi0 are not positive and in order.")

    def __getattr__(self, name: str) -> Array:
        """The arrays of the other kind are public attributes too, and are empty."""
        shapes = {"mode_means": (0,), "xi0_fit": (0,), "non_gaussianity": (0, 4)}
        if name not in shapes:
            raise AttributeError(f"a bundle has no attribute {name!r}")
        return np.empty(shapes[name])

    @property
    def field(self) -> LagField:
        return self.recipe.field

    @abstractmethod
    def log_p_xi0(self, t: Array) -> Array:
        """log p(ξ0), at t = log(ξ0 / its mean)."""

    @property
    def default_scale_by(self) -> str:
        """What carries the amplitude in the quasi-Gaussian, unless the user says."""
        return "innovation"

    def _summary(self, source: str, fill: str) -> list[str]:
        field, mean, bins = self.field, self.xi_mean[0], self.xi0_bins
        sigma = np.sqrt(np.diagonal(self.y_cov, 0, 1, 2))
        return [
            f"lags         {field.n_lags}, at separations 0 to {field.separations[-1]:g}",
            f"xi0          {mean:.6g} +/- {np.sqrt(self.xi_cov[0, 0]):.3g}, {source}",
            f"xi0 bins     {len(bins)}, from {bins[0] / mean:.2g} to {bins[-1] / mean:.2g} "
            f"times the mean, {fill}",
            "Monte Carlo error, at the worst lag and bin, relative to the scatter of y:",
            f"  mean of y     {(self.y_mean_error / sigma).max():.2%}",
            f"  scatter of y  {(self.y_std_error / sigma).max():.2%}",
        ]

    @classmethod
    def _read_recipe(cls, block: Any) -> Recipe:
        return lag_recipe(block)

    def _hashed(self) -> Iterable[Array]:
        return (getattr(self, name) for name in _HASHED)

    def _shapes(self) -> Shapes:
        n, bins = self.field.n_lags - 1, np.size(self.xi0_bins)
        return super()._shapes() | {
            "xi0_bins": (bins,),
            "y_mean": (bins, n),
            "y_cov": (bins, n, n),
            "y_mean_full": (n,),
            "y_cov_full": (n, n),
            "effective_size": (bins,),
            "y_mean_error": (bins, n),
            "y_std_error": (bins, n),
        }


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ExactBundle(FiducialBundle):
    """A periodic field. Its independent modes give p(ξ0) and the moments of ξ exactly."""

    kind: ClassVar[str] = "exact"
    mode_means: Array

    @property
    def field(self) -> PeriodicField:
        return _periodic(self.recipe)

    def log_p_xi0(self, t: Array) -> Array:
        return log_p_of_modes(t, self.mode_means, self.field.modes.shapes)

    @property
    def default_scale_by(self) -> str:
        is_papers_field = (self.field.modes.shapes == 1).all()
        return "xi0" if is_papers_field else "innovation"

    def summary(self) -> list[str]:
        return self._summary(
            f"from {self.field.modes.shapes.sum():.0f} modes",
            f"each with at least {self.effective_size.min():.0f} effective realisations",
        )

    @classmethod
    def _from_arrays(
        cls, recipe: Recipe, arrays: Mapping[str, Array], **about: Any
    ) -> Self:
        if about["format_version"] == 1:
            arrays = {**_implied_by_format_1(arrays, _periodic(recipe)), **arrays}
        return super()._from_arrays(recipe, arrays, **about)

    def _shapes(self) -> Shapes:
        return super()._shapes() | {"mode_means": self.field.wavenumbers.shape}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class FittedBundle(FiducialBundle):
    """Smooth fits to a sample of ξ: simulated sightlines, or a user's mocks."""

    kind: ClassVar[str] = "fitted"
    xi0_fit: Array
    non_gaussianity: Array

    @property
    def sample_size(self) -> float:
        return self.recipe.realisations

    def log_p_xi0(self, t: Array) -> Array:
        return logpdf_sinh_arcsinh(t, self.xi0_fit) - t - math.log(self.xi_mean[0])

    def summary(self) -> list[str]:
        last = min(self.field.n_lags - 1, MOST_COLUMNS)
        floor = gaussian_floor(self.recipe.realisations, last)
        labels = "xi", "y", "a Gaussian sample this size"
        rows = [
            [label, *(f"{value:.3g}" for value in values)]
            for label, values in zip(labels, [*self.non_gaussianity, floor], strict=True)
        ]
        header = ["", "rms skewness", "rms kurtosis", "Mardia skewness", "Mardia kurtosis"]
        source = f"from {self.sample_size} realisations"
        return [
            *self._summary(source, "filled from smooth fits"),
            f"How Gaussian lags 1 to {last} are:",
            textwrap.indent(format_table(header, rows), "  "),
        ]

    def _shapes(self) -> Shapes:
        return super()._shapes() | {"xi0_fit": (4,), "non_gaussianity": (2, 4)}


def log_p_of_modes(t: Array, mode_means: Array, shapes: Array) -> Array:
    """log p(ξ0) at t = log(ξ0 / its mean), for a sum of gamma variables."""
    mean = mode_means.sum()
    xi0 = np.exp(t.clip(-500, 500))
    return logpdf_gamma_sum(xi0, mode_means / mean, shapes) - math.log(mean)


def exact_arrays(field: PeriodicField, mode_powers: Array) -> dict[str, Any]:
    """The arrays of an `ExactBundle` that need no simulation."""
    root = field.modes.covariance_root(mode_powers)
    return {
        "xi_mean": field.expected_xi(mode_powers),
        "xi_cov": root.T @ root,
        "xi_cov_root": square_root(root),
        "mode_powers": mode_powers,
        "mode_means": field.modes.means(mode_powers),
    }


def _periodic(recipe: Recipe) -> PeriodicField:
    if not isinstance(recipe.field, PeriodicField):
        raise InputError(f"a field of kind {recipe.field.kind} has no independent modes.")
    return recipe.field


def _implied_by_format_1(
    arrays: Mapping[str, Array], field: PeriodicField
) -> dict[str, Array]:
    """Format 1 has no checksum, but its moments of ξ must agree with its modes."""
    powers = as_finite(arrays["mode_means"], "mode_means") * field.extent / 2
    exact = exact_arrays(field, powers)
    for name in "xi_mean", "xi_cov":
        stored = as_finite(arrays[name], name)
        if np.abs(stored - exact[name]).max() > 1e-9 * np.abs(stored).max():
            raise InputError(f"its {name} does not fit its modes")
    return exact


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class RangeBundle(Bundle):
    """A `RangeDensity` of z = (y, log innovation variance), beside a fiducial's bundle.

    `range_theories` are the z of theories that were simulated, and mark out the range.
    `range_quality` is the fit's `Quality`. The arrays of `at_fiducial` are attributes too.
    """

    kind: ClassVar[str] = "range"
    recipe: RangeRecipe
    at_fiducial: FiducialBundle
    density: RangeDensity
    range_theories: Array
    range_quality: Array

    @classmethod
    def around(cls, at_fiducial: FiducialBundle, **rest: Any) -> Self:
        """The bundle that adds a range to this one."""
        shared = {name: getattr(at_fiducial, name) for name in Bundle._array_names()}
        return cls(at_fiducial=at_fiducial, **shared, **rest)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (self.density.whitener.diagonal() > 0).all() or len(self.range_theories) < 2:
            raise InputError("its fit over the range is not a density.")

    def __getattr__(self, name: str) -> Any:
        if name in _DENSITY:
            return getattr(self.density, _DENSITY[name])
        if name.startswith("_") or name == "at_fiducial":  # as pickle asks
            raise AttributeError(name)
        return getattr(self.at_fiducial, name)

    @property
    def field(self) -> LagField:
        return self.at_fiducial.field

    @property
    def sample_size(self) -> float:
        return self.at_fiducial.sample_size

    @property
    def flexibility(self) -> Flexibility:
        """What the held-out simulations chose."""
        orders = self.density.orders
        return Flexibility(orders.shape[1], int(orders.max()))

    def summary(self) -> list[str]:
        quality, (features, degree) = Quality(*self.range_quality), self.flexibility
        widening = np.sqrt([quality.noise, quality.misfit]) - 1
        return [
            *self.at_fiducial.summary(),
            f"range        {self.recipe.simulations} simulations, {self.recipe.origin}",
            f"  flexibility   degree {degree} in {features} feature(s) of the theory",
            f"  held out      mean square residual {quality.held_out:.3f} (1 is ideal); "
            f"log density {quality.gain:+.2f} against a fixed scatter",
            f"  widened by    {widening[0]:.1%} for the noise of the fit, and "
            f"{widening[1]:.1%} for its misfit",
        ]

    @classmethod
    def _read_recipe(cls, block: Any) -> RangeRecipe:
        return RangeRecipe.from_options(block)

    @classmethod
    def _from_arrays(cls, recipe: Any, arrays: Mapping[str, Array], **about: Any) -> Self:
        kind = ExactBundle if "mode_means" in arrays else FittedBundle
        density = {name: as_finite(arrays[key], key) for key, name in _DENSITY.items()}
        return cls.around(
            kind._from_arrays(recipe.base, arrays, **about),
            recipe=recipe,
            density=RangeDensity(**density),
            range_theories=arrays["range_theories"],
            range_quality=arrays["range_quality"],
            **about,
        )

    def _arrays(self) -> dict[str, Array]:
        density = {key: getattr(self, key) for key in _DENSITY}
        return self.at_fiducial._arrays() | super()._arrays() | density

    def _shapes(self) -> Shapes:
        n, (terms, k) = self.field.n_free, self.density.orders.shape
        f = min(n, N_FIRST)
        return super()._shapes() | {
            "range_theories": (len(self.range_theories), n),
            "range_quality": (len(Quality._fields),),
            "range_axes": (n + 1, k),
            "range_centre": (n,),
            "range_whitener": (n + f, n),
            "range_table": (terms, f + 2, n),
            "range_last": (2,),
        }
