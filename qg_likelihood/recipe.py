"""How a bundle was made: a calibration input, checked, or a user's mocks."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

from qg_likelihood import options
from qg_likelihood.arrays import Array
from qg_likelihood.errors import InputError
from qg_likelihood.fields import Field, field_from_options
from qg_likelihood.model import XiModel
from qg_likelihood.sampling import SAMPLINGS

_DEFAULTS = {"realisations": None, "seed": 0, "sampling": "sobol"}


@dataclass(frozen=True)
class Recipe:
    """Everything that determines a simulated bundle."""

    field: Field
    spectrum: str
    fiducial: Mapping[str, float]
    realisations: int
    seed: int
    sampling: str

    @classmethod
    def from_options(cls, block: Any) -> Self:
        """Read the content of a calibration YAML file."""
        given = _DEFAULTS | options.mapping(block, "the input", "yaml/calibrate_toy.yaml")
        options.check_keys(given, "option", ("field", "spectrum", "n_lags"), _DEFAULTS)
        fiducial = options.mapping(
            given["spectrum"], "spectrum", "{model: gaussian, A: 1.0, k0: 1.0}"
        )
        field = field_from_options(
            given["field"], options.whole(given["n_lags"], "n_lags", 2)
        )
        if given["realisations"] is None:
            given["realisations"] = field.default_realisations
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


@dataclass(frozen=True)
class MockRecipe:
    """Where the mocks behind a bundle came from, and how many there were."""

    field: Field
    mocks: str
    realisations: int

    @property
    def fiducial(self) -> Mapping[str, float]:
        """The parameters of the mocks are not known."""
        return {}

    @classmethod
    def from_options(cls, block: Mapping[str, Any]) -> Self:
        """The inverse of `to_options`."""
        return cls(
            field_from_options(block["field"], block["n_lags"]),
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
