"""A bundle of even lags whose scatter is known over a range of theories."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, ClassVar, Self

import numpy as np

from qg_likelihood._support.arrays import Array, as_finite
from qg_likelihood.bundle.base import Bundle, Shapes
from qg_likelihood.bundle.fiducial import ExactBundle, FiducialBundle, FittedBundle
from qg_likelihood.bundle.recipe import RangeRecipe
from qg_likelihood.errors import InputError
from qg_likelihood.fields import LagField
from qg_likelihood.maths.range_density import N_FIRST, RangeDensity
from qg_likelihood.maths.range_fit import Flexibility, Quality

_DENSITY = {f"range_{f.name}": f.name for f in fields(RangeDensity)}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class RangeBundle(Bundle):
    """A `RangeDensity` of z = (y, log innovation variance), beside a fiducial's bundle.

    `range_theories` are the z of theories that were simulated, and outline the range.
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
