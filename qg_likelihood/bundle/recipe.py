"""How a bundle was made: a calibration input, checked, a user's mocks, or a range."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

from qg_likelihood._support import options
from qg_likelihood._support.arrays import Array
from qg_likelihood.errors import InputError
from qg_likelihood.fields import Field, LagField, field_from_options
from qg_likelihood.maths.gamma_draws import SAMPLINGS
from qg_likelihood.model import XiModel

_DEFAULTS = {"realisations": None, "seed": 0, "sampling": "sobol"}


@dataclass(frozen=True)
class Recipe(ABC):
    """The record of a bundle's making. `fiducial` holds the parameters that are known."""

    field: Field
    fiducial: Mapping[str, float]

    @classmethod
    @abstractmethod
    def from_options(cls, block: Any) -> Self:
        """The inverse of `to_options`."""

    @abstractmethod
    def to_options(self) -> dict[str, Any]:
        """The record in a bundle's ``input``: plain types, and arrays."""

    @abstractmethod
    def changed(
        self, mode_powers: Array, changes: Mapping[str, float]
    ) -> tuple[Array | None, str]:
        """The spectrum with these changes to the fiducial, if known, and words for it.

        `mode_powers` are the fiducial's.
        """


@dataclass(frozen=True)
class SpectrumRecipe(Recipe):
    """A calibration input for even lags, checked."""

    field: LagField
    spectrum: str
    realisations: int
    seed: int
    sampling: str

    @classmethod
    def from_options(cls, block: Any) -> Self:
        """Read the content of a calibration YAML file."""
        given = _DEFAULTS | options.mapping(block, "the input", "yaml/calibrate_toy.yaml")
        options.check_keys(
            given, "option", ("field", "spectrum", "n_lags"), (*_DEFAULTS, "range")
        )
        fiducial = options.mapping(
            given["spectrum"], "spectrum", "{model: gaussian, A: 1.0, k0: 1.0}"
        )
        field = field_from_options(
            given["field"], n_lags=options.whole(given["n_lags"], "n_lags", 2)
        )
        if given["realisations"] is None:
            given["realisations"] = field.spectral().default_realisations
        return cls(
            field=field,
            spectrum=options.pop(fiducial, "model", "gaussian"),
            fiducial={
                str(k): options.real(v, f"spectrum: {k}") for k, v in fiducial.items()
            },
            realisations=options.whole(given["realisations"], "realisations", 1),
            seed=options.whole(given["seed"], "seed", 0),
            sampling=options.choice(given["sampling"], SAMPLINGS, "sampling"),
        )

    def to_options(self) -> dict[str, Any]:
        """The inverse of `from_options`, in plain types."""
        return {
            "field": self.field.to_options(),
            "spectrum": {"model": self.spectrum, **self.fiducial},
            "n_lags": self.field.n_lags,
            "realisations": self.realisations,
            "seed": self.seed,
            "sampling": self.sampling,
        }

    def mode_powers(self, /, **changes: float) -> Array:
        """P at the field's wavenumbers, at the fiducial with these parameters changed."""
        params = {**self.fiducial, **changes}
        powers = XiModel(self.field, self.spectrum).mode_powers(**params)
        if not powers.any():
            raise InputError(
                f"the spectrum {self.spectrum} is zero at every wavenumber of the field "
                f"for {params}. Check the parameters and the units of length."
            )
        return powers

    def changed(
        self, mode_powers: Array, changes: Mapping[str, float]
    ) -> tuple[Array, str]:
        powers = self.mode_powers(**changes) if changes else mode_powers
        params = " ".join(f"{k}={v}" for k, v in {**self.fiducial, **changes}.items())
        return powers, f"spectrum {self.spectrum}, {params}"


@dataclass(frozen=True)
class MockRecipe(Recipe):
    """Where the mocks behind a bundle came from, and how many there were."""

    field: LagField
    mocks: str
    realisations: int

    @classmethod
    def from_options(cls, block: Mapping[str, Any]) -> Self:
        """The inverse of `to_options`."""
        return cls(
            field_from_options(block["field"], n_lags=block["n_lags"]),
            {},
            str(block["mocks"]),
            options.whole(block["realisations"], "realisations", 1),
        )

    def to_options(self) -> dict[str, Any]:
        """The record in a bundle's ``input``."""
        return {
            "field": self.field.to_options(),
            "mocks": self.mocks,
            "n_lags": self.field.n_lags,
            "realisations": self.realisations,
        }

    def changed(self, mode_powers: Array, changes: Mapping[str, float]) -> tuple[None, str]:
        if changes:
            raise InputError("a bundle from mocks has no parameters; leave --params out.")
        return None, f"the quasi-Gaussian fitted to {self.mocks}"


def lag_recipe(block: Any) -> SpectrumRecipe | MockRecipe:
    """The recipe that a bundle of even lags recorded."""
    return (MockRecipe if "mocks" in block else SpectrumRecipe).from_options(block)


@dataclass(frozen=True)
class RangeRecipe(Recipe):
    """The `base` recipe of a fiducial, and how the simulations around it were made.

    `bounds` are the ends of each parameter, where they are known.
    """

    base: SpectrumRecipe | MockRecipe
    bounds: Mapping[str, Sequence[float]]
    simulations: int
    origin: str

    @classmethod
    def around(cls, base: SpectrumRecipe | MockRecipe, **rest: Any) -> Self:
        """The recipe that adds a range to this one."""
        return cls(base.field, base.fiducial, base, **rest)

    @classmethod
    def from_options(cls, block: Any) -> Self:
        base = dict(block)
        bounds, about = base.pop("range"), base.pop("simulated")
        count = options.whole(about["count"], "count", 1)
        return cls.around(
            lag_recipe(base), bounds=bounds, simulations=count, origin=str(about["origin"])
        )

    def to_options(self) -> dict[str, Any]:
        return self.base.to_options() | {
            "range": {name: list(ends) for name, ends in self.bounds.items()},
            "simulated": {"count": self.simulations, "origin": self.origin},
        }

    def changed(
        self, mode_powers: Array, changes: Mapping[str, float]
    ) -> tuple[Array | None, str]:
        return self.base.changed(mode_powers, changes)
