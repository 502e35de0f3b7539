"""The modes behind a binned ξ, with the survey's own covariance."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import scipy.linalg

from qg_likelihood._support import options
from qg_likelihood._support.arrays import Array, Indices
from qg_likelihood._support.files import PathLike
from qg_likelihood.bundle.base import Bundle
from qg_likelihood.bundle.recipe import Recipe
from qg_likelihood.errors import InputError
from qg_likelihood.fields import Field, field_from_options
from qg_likelihood.fields.base import Simulator
from qg_likelihood.fields.binned import AngularField, BinnedField
from qg_likelihood.fields.binned.scatter import (
    NoiseAndArea,
    Scatter,
    SmoothSpectrum,
    fit_to_covariance,
)
from qg_likelihood.fields.binned.simulated_maps import simulate_maps, why_no_maps
from qg_likelihood.model import XiModel

#: The summary looks for the largest skewness among so many of the widest bins.
_MOST_SKEWED = 200


class MapTest(NamedTuple):
    """What so many simulated `maps` showed in so many `bins`, where the model's σ is 1.

    `mean` is the length of their mean residual. `highest` and `lowest` are their variance
    in the most extreme combinations. Each is followed by what chance alone gives. If the
    model failed, the `remedy` says which bins would do.
    """

    maps: int
    bins: int
    mean: Sequence[float] = ()
    highest: Sequence[float] = ()
    lowest: Sequence[float] = ()
    remedy: str | None = None

    def describe(self) -> str:
        """In words."""
        if not self.maps:
            return "not made: even those for the widest bin would take minutes"
        mean, lowest, highest = (
            f"{found:.2f} (by chance {usual:.2f})"
            for found, usual in (self.mean, self.lowest, self.highest)
        )
        verdict = "FAILS on" if self.remedy else "agrees with"
        text = (
            f"the model {verdict} {self.maps} maps in {self.bins} bins: the mean is off by "
            f"{mean} sigma, and variances are {lowest} to {highest} times the model's"
        )
        return f"{text}. {self.remedy}" if self.remedy else text


@dataclass(frozen=True)
class SurveyRecipe(Recipe):
    """A calibration input for a binned field, with its files read.

    `covariance` says where that came from, and `realisations` from how many mocks.
    `fitted` is the noise and the area that explain it best. `tested` is how the model
    did on simulated maps.
    """

    field: BinnedField
    spectrum: str
    covariance: str | None = None
    realisations: int | None = None
    fitted: NoiseAndArea | None = None
    tested: MapTest | None = None

    @classmethod
    def from_options(cls, block: Mapping[str, Any]) -> Self:
        """The inverse of `to_options`."""
        fiducial, count = dict(block["spectrum"]), block.get("realisations")
        return cls(
            field=field_from_options(block["field"]),
            spectrum=fiducial.pop("model"),
            fiducial=fiducial,
            covariance=block.get("covariance"),
            realisations=None if count is None else options.whole(count, "realisations", 1),
            fitted=NoiseAndArea(**block["fitted"]) if "fitted" in block else None,
            tested=MapTest(**block["tested"]) if "tested" in block else None,
        )

    def to_options(self) -> dict[str, Any]:
        """The record in a bundle's ``input``."""
        known = {
            "covariance": self.covariance,
            "realisations": self.realisations,
            "fitted": self.fitted and self.fitted._asdict(),
            "tested": self.tested and self.tested._asdict(),
        }
        return {
            "field": self.field.to_options(),
            "spectrum": {"model": self.spectrum, **self.fiducial},
            **{key: value for key, value in known.items() if value is not None},
        }

    def mode_powers(self, /, **changes: float) -> Array:
        """P at the field's wavenumbers, at the fiducial with these parameters changed."""
        powers = XiModel(self.field, self.spectrum).mode_powers(
            **{**self.fiducial, **changes}
        )
        if not self.field.usable(powers):
            raise InputError(
                f"{self.field.why_not_usable(powers)} Check that the pairs are in the "
                f"order 11, 12, .., 22, .."
            )
        return powers

    def changed(
        self, mode_powers: Array, changes: Mapping[str, float]
    ) -> tuple[Array, str]:
        params = " ".join(f"{k}={v}" for k, v in {**self.fiducial, **changes}.items())
        words = f"spectrum {self.spectrum}, {params or 'as it is'}"
        return self.mode_powers(**changes) if changes else mode_powers, words


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SurveyBundle(Bundle):
    """A binned field at a fiducial spectrum. `xi_cov` is the survey's, if it gave one."""

    kind: ClassVar[str] = "survey"
    best_form: ClassVar[str] = "saddlepoint"
    recipe: SurveyRecipe

    @property
    def field(self) -> BinnedField:
        return self.recipe.field

    @property
    def sample_size(self) -> float:
        return self.recipe.realisations or math.inf

    def covariance(self, field: Field) -> Array:
        """That of the entries that `field` has kept.

        A published matrix C may not be quite symmetric. The result is, and gives the same
        χ² = dᵀ C⁻¹ d as the survey's own inverse of the cut matrix.
        """
        given = self.xi_cov[np.ix_(field.positions, field.positions)]
        even, odd = (given + given.T) / 2, (given - given.T) / 2
        if np.all(odd**2 <= 1e-20 * np.outer(even.diagonal(), even.diagonal())):
            return even
        half = scipy.linalg.solve_triangular(np.linalg.cholesky(even), odd, lower=True)
        return even + half.T @ half

    def whitener(self, field: Field) -> tuple[Indices, Array]:
        def make(cut: BinnedField) -> Array:
            factor = np.linalg.cholesky(self.covariance(cut))
            return scipy.linalg.solve_triangular(factor, np.eye(cut.size), lower=True)

        return np.arange(field.size), self._kept(field, "whitener", make)

    def constrained(self, field: Field, xi: Array) -> Array:
        """The constraint is that of the smooth spectrum which comes closest to ξ."""
        cut = self._kept(field, "cut", lambda cut: cut)
        rows = xi.reshape(-1, field.size).copy()
        if cut.integral_constraint(self.mode_powers).any():
            smooth = self.smooth_spectrum(field, constrained=False)
            for row in np.flatnonzero((np.abs(rows) < 1e50).all(axis=1)):
                rows[row] += cut.integral_constraint(smooth.fit(rows[row]))
        return rows.reshape(xi.shape)

    @cached_property
    def fitted(self) -> NoiseAndArea | None:
        """The noise and the area that explain the survey's covariance, if it gave one."""
        if self.recipe.fitted or not self.recipe.covariance:
            return self.recipe.fitted
        return fit_to_covariance(
            self._prepared, self.mode_powers, self.covariance(self.field)
        )

    def scatter(self, field: Field) -> Scatter:
        """The scatter of the entries that `field` has kept."""

        def make(cut: BinnedField) -> Scatter:
            cut.prepare(self.mode_powers)
            return Scatter(
                cut, self.mode_powers, self.fitted and (self.covariance(cut), self.fitted)
            )

        return self._kept(field, "scatter", make)

    def smooth_spectrum(self, field: Field, *, constrained: bool = True) -> SmoothSpectrum:
        """What finds the spectrum of a theory's ξ at those entries."""
        return self._kept(
            field,
            f"spectrum {constrained}",
            lambda cut: SmoothSpectrum(
                cut, self.mode_powers, self.whitener(cut)[1], constrained
            ),
        )

    def _kept(self, field: Field, name: str, make: Callable[[BinnedField], Any]) -> Any:
        """Make something once for the latest cut, so that further likelihoods are quick."""
        if field not in self._cache:
            self._cache.clear()  # each may take hundreds of megabytes
            self._cache[field] = {"cut": self.field.cut(field.positions)}
        known = self._cache[field]
        if name not in known:
            known[name] = make(known["cut"])
        return known[name]

    def simulate_trials(
        self, field: Field, mode_powers: Array, rng: np.random.Generator
    ) -> tuple[Array, None]:
        """Maps under the mask where those can be made, and else draws from the model."""
        cut = self.field.cut(field.positions)
        if isinstance(cut, AngularField) and not why_no_maps(cut, mode_powers[..., 0].size):
            return simulate_maps(cut, mode_powers, rng), None
        return self.scatter(field).simulate(mode_powers, rng), None

    def how_simulated(self, field: Field, count: int) -> str:
        if reason := why_no_maps(self.field.cut(field.positions), count):
            return (
                f"Drawn from the likelihood's own model, and not from maps, because "
                f"{reason}. Such draws cannot show whether that model is right."
            )
        text = "Measured on Gaussian maps under the mask, by summing their pairs."
        if self.recipe.covariance:
            text += f" They lack any further scatter that {self.recipe.covariance} holds."
        return text

    def shortcut(self, field: Field, mode_powers: Array) -> Simulator:
        return self.scatter(field).simulate

    def likely_powers(self, field: Field, xi: Array) -> Array:
        return np.array([self.smooth_spectrum(field).fit(row) for row in xi])

    @cached_property
    def model_covariance(self) -> Array:
        """That of the field's modes and noise. Unstated noise is the fitted one."""
        noise = self.field.noise_powers
        if self.fitted:
            noise = np.where(noise > 0, noise, self.fitted.noise)
        return self._prepared.covariance(self.mode_powers, noise)

    def variance_ratios(self) -> Array:
        """Each bin's variance, over that in `model_covariance`."""
        with np.errstate(divide="ignore"):
            return self.xi_cov.diagonal() / self.model_covariance.diagonal()

    def summary(self) -> list[str]:
        field, recipe = self.field, self.recipe
        names, counts = np.unique(field.statistics, return_counts=True)
        order = np.argsort([np.argmax(field.statistics == name) for name in names])
        content = ", ".join(f"{counts[i]} of {names[i]}" for i in order)
        unit = f" {field.unit}" if isinstance(field, AngularField) else ""
        lines = [
            f"bins         {content}, from {field.bin_edges.min():.4g} to "
            f"{field.bin_edges.max():.4g}{unit}",
            f"covariance   {recipe.covariance or 'that of the modes'}"
            + (f", from {recipe.realisations} mocks" if recipe.realisations else ""),
        ]
        tracers = field.tracers if isinstance(field, AngularField) else ()
        if named := [f"{n} {t.name}" for n, t in enumerate(tracers, 1) if t.name]:
            lines.insert(1, f"tracers      {', '.join(named)}")
        if isinstance(field, AngularField):
            lines.insert(1, f"sky          {field.describe_sky()}")
        if self.fitted:
            low, middle, high = np.quantile(self.variance_ratios(), [0, 0.5, 1])
            lines.append(
                f"variances    {middle:.2f} times those of the modes "
                f"(from {low:.2f} to {high:.2f})"
            )
            lines.append(f"fitted to it {self.fitted.describe(field.noise_powers)}")
        if field.has_mask:
            tested = recipe.tested.describe() if recipe.tested else "not made"
            lines.append(f"test maps    {tested}")
        crossed = np.not_equal(*field.pairs.T)
        rows = np.lexsort([-field.separations, crossed])[:_MOST_SKEWED]
        skewness = self._prepared.cut(rows).matched(self.mode_powers).skewness()
        worst = int(np.argmax(np.abs(skewness)))
        where = field.bins.describe(rows[worst])
        return [*lines, f"skewness     up to {skewness[worst]:.2f}, in {where}"]

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        self.field.prepare(self.mode_powers)
        super().save(path, overwrite=overwrite)

    @property
    def _prepared(self) -> BinnedField:
        """The field. A file before format 5 lacks its scatter, which is then computed."""
        self.field.prepare(self.mode_powers)
        return self.field

    @cached_property
    def _cache(self) -> dict[Field, dict[str, Any]]:
        return {}

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_cache"}

    @classmethod
    def _read_recipe(cls, block: Any) -> Recipe:
        return SurveyRecipe.from_options(block)

    def _hashed(self) -> list[Array]:
        return [*super()._hashed(), np.array(self.sample_size)]
