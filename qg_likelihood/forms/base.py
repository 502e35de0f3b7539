"""What every likelihood form provides."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from qg_likelihood import options
from qg_likelihood.arrays import Array
from qg_likelihood.bundle import Bundle
from qg_likelihood.errors import InputError
from qg_likelihood.fields import Field
from qg_likelihood.modes import Modes
from qg_likelihood.noisy_covariance import CORRECTIONS
from qg_likelihood.transform import bounds_error
from qg_likelihood.y_density import Y_COVARIANCES


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The options of the likelihood that a form may depend on."""

    y_covariance: str = "conditional"
    covariance_correction: str = "sellentin_heavens"
    scale_by: str | None = None

    def __post_init__(self) -> None:
        options.choice(self.y_covariance, Y_COVARIANCES, "y_covariance")
        options.choice(self.covariance_correction, CORRECTIONS, "covariance_correction")
        if self.scale_by is not None:
            options.choice(self.scale_by, ("xi0", "innovation"), "scale_by")


class Form(ABC):
    """A log-density of the measured ξ, given the theory.

    It comes in two shapes, each doing ahead of time what does not change. A chain holds
    the data fixed and calls `given_data`. A grid or a coverage test holds many theories
    fixed and calls `given_theories`. Both give -inf for a theory that is impossible.
    """

    #: Its name in a legend.
    title: ClassVar[str]
    #: The product it takes from the theory: ``xi`` or ``mode_powers``.
    needs: ClassVar[str] = "xi"
    #: Whether a coverage test should wait to be asked before it includes this form.
    slow: ClassVar[bool] = False
    #: What of the theory it holds at the bundle's fiducial, when it finds the scatter.
    fixed_at_fiducial: ClassVar[tuple[str, ...]] = ()
    #: The values of ``y_covariance`` that make a difference to it.
    y_covariances: ClassVar[tuple[str, ...]] = ()

    def __init__(self, bundle: Bundle, n_lags: int, settings: Settings) -> None:
        self.bundle = bundle
        self.field = bundle.field.with_lags(n_lags)
        #: The lags that the density is over.
        self.lags = np.arange(self.field.independent_lags)

    @abstractmethod
    def given_data(self, data: Array) -> Callable[[Array], float]:
        """Return the log-likelihood as a function of one theory vector."""

    @abstractmethod
    def given_theories(self, theories: Array) -> Callable[[Array], Array]:
        """Return the log-likelihood of each row, as a function of the measured ξ."""

    @classmethod
    def suits(cls, field: Field) -> bool:
        """Whether this form can be used for the field."""
        return cls.needs == "xi" or field.modes is not None

    @property
    def modes(self) -> Modes:
        """The field's independent modes, at the lags that the density is over."""
        if self.field.modes is None:
            raise InputError(
                f"this form needs the independent modes of a periodic field, and the "
                f"bundle's field is of kind {self.field.kind}. Use form: quasi_gaussian."
            )
        return self.field.modes.first(len(self.lags))

    @classmethod
    def forecast(cls) -> "type[Form] | None":
        """The form that gives the paper's forecast with the fiducial ξ as data, if any."""
        return None

    def from_powers(self, mode_powers: Array) -> Array:
        """The theory as this form takes it, given P(k) at the field's wavenumbers."""
        return self.field.expected_xi(mode_powers) if self.needs == "xi" else mode_powers

    def batch_size(self) -> int:
        """How many theories `given_theories` can take within some 100 MB."""
        per_lag = 8 if self.needs == "xi" else len(self.field.wavenumbers)
        return max(1, 4_000_000 // (per_lag * self.field.n_lags))

    def why_impossible(self, theory: Array) -> str:
        """The reason that this theory vector got -inf."""
        if not (np.abs(theory) < 1e150).all():
            return f"the theory's {self.needs} is not finite, or too large to square."
        if self.needs == "xi":
            return str(bounds_error(theory, "the theory's xi"))
        if (theory < 0).any():
            return f"the theory's P(k) is negative at mode {1 + np.argmax(theory < 0)}."
        return "the theory leaves too many modes without power to produce the data."


def usable_powers(mode_powers: Array, n_lags: int) -> np.ndarray:
    """Whether each set of powers is physical, and has enough modes to fill the lags."""
    physical = ((mode_powers >= 0) & (mode_powers < np.inf)).all(axis=-1)
    return physical & ((mode_powers > 0).sum(axis=-1) >= n_lags)
