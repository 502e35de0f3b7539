"""What every likelihood form is: a density of the measured ξ, given the theory.

All forms are used in the same three steps::

    form = find_form("tilted", bundle)(bundle, field, settings)
    log_l = form.given(measured_xi)
    log_l(form.vector(theory_xi))

Either argument may be one vector, or rows of them. A chain has one of each, a grid has rows
of theories, and a coverage test has rows of both.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from qg_likelihood._support import options
from qg_likelihood._support.arrays import Array, Flags, as_floats
from qg_likelihood.bundle import Bundle
from qg_likelihood.errors import InputError
from qg_likelihood.fields import Field
from qg_likelihood.fields.periodic import PeriodicField
from qg_likelihood.forms.validity import Distance
from qg_likelihood.forms.y_density import Y_COVARIANCES
from qg_likelihood.maths.noisy_covariance import CORRECTIONS

#: From rows of theory vectors to log L[measurement, theory].
Table = Callable[[Array], Array]
#: From one theory vector to log L.
Step = Callable[[Array], float]

#: The size of a batch's largest array, of which a form holds a few: 32 MB.
BATCH_VALUES = 4_000_000
#: Two ξ that differ by less than this share of their largest entry differ by rounding.
_ROUNDING = 1e-6
_FLOAT = np.dtype(np.float64)


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The options of the likelihood that a form may depend on."""

    y_covariance: str = "conditional"
    covariance_correction: str = "sellentin_heavens"
    scale_by: str | None = None
    add_constraint: bool = False

    def __post_init__(self) -> None:
        options.choice(self.y_covariance, Y_COVARIANCES, "y_covariance")
        options.choice(self.covariance_correction, CORRECTIONS, "covariance_correction")
        options.flag(self.add_constraint, "add_constraint")
        if self.scale_by is not None:
            options.choice(self.scale_by, ("xi0", "innovation"), "scale_by")


class Form(ABC):
    """A log-density of the measured ξ, given the theory.

    A new form needs only a `title` and `_table`. The theory reaches it as a *theory
    vector*, which is the mean ξ unless the form overrides `vector`.

    Parameters
    ----------
    field
        The bundle's field, cut to the entries in use.
    """

    #: Its name in a legend.
    title: ClassVar[str]
    #: The products of the theory that it can use, the best first. Any one will do.
    takes: ClassVar[tuple[str, ...]] = ("xi",)
    #: Whether a value costs so much that diagnostics should interpolate between a few.
    costly: ClassVar[bool] = False

    def __init__(self, bundle: Bundle, field: Field, settings: Settings) -> None:
        self.bundle, self.field, self._shape = bundle, field, field.positions.shape
        #: The entries that the density is over.
        self.kept = np.arange(field.n_free)
        self._add_constraint = settings.add_constraint
        if settings.add_constraint:
            bundle.constrained(field, np.empty((0, field.size)))  # which may refuse

    @classmethod  # noqa: B027
    def require(cls, bundle: Bundle) -> None:
        """Raise an `InputError` with the reason, if this form cannot use the bundle."""

    @classmethod
    def forecast(cls) -> "type[Form] | None":
        """The form that gives the paper's forecast with the fiducial ξ as data, if any."""
        return None

    # The likelihood.

    def given(self, data: Array, *, normalised: bool = True) -> Callable[[Array], Any]:
        """Return log L as a function of the theory, for this measured ξ.

        The function takes a theory vector, or rows of them. Its result has an axis for the
        rows of `data`, if it has rows, and then one for the rows of theories. An impossible
        theory gets -inf, and `why_impossible` has the reason. Nothing gets NaN.

        Unless it is to be `normalised`, log L may lack a term that is free of the theory.
        """
        rows = np.atleast_2d(data)
        table, size = self._table(rows), self.batch_size()
        step = self._step(data) if data.ndim == 1 else None
        constants = np.array([self._constant(xi) if normalised else 0.0 for xi in rows])
        constant, impossible = float(constants[0]) if step else 0.0, -math.inf

        def log_l(theory: Array) -> Any:
            # Both comparisons are false for the NaN of a theory that overflows.
            if step and theory.ndim == 1:
                value = step(theory) + constant
                return value if value > impossible else impossible
            theories = theory.reshape(-1, theory.shape[-1])
            values = np.empty((len(rows), len(theories)))
            for start in range(0, len(theories), size):
                values[:, start : start + size] = table(theories[start : start + size])
            values += constants[:, None]
            values[~(values > impossible)] = impossible
            return values.reshape(data.shape[:-1] + theory.shape[:-1])[()]

        return log_l

    @abstractmethod
    def _table(self, data: Array) -> Table:
        """The form's equation, for rows of measurements and at most a batch of theories."""

    def _step(self, data: Array) -> Step:
        """`_table` for one measurement and one theory, which is a step of a chain.

        A form overrides this only for speed: at that size, the cost is in calling NumPy.
        """
        table = self._table(data[None])
        return lambda theory: float(table(theory[None])[0, 0])

    def _constant(self, data: Array) -> float:
        """A term of log L that is free of the theory, and too slow to put in `_table`."""
        return 0.0

    def batch_size(self) -> int:
        """How many theories `_table` can take within some 100 MB."""
        return max(1, BATCH_VALUES // (8 * self.field.size))

    def covariance(self, theory: Array) -> Array:
        """That of ξ under a theory vector. A `costly` form must give it."""
        raise NotImplementedError

    def draw(self, xi: Array, count: int, rng: np.random.Generator) -> Array:
        """Measurements at `kept` for the theory `xi`, as this form would have them."""
        raise InputError(f"the {self.title} form cannot simulate a measurement.")

    # Where it holds.

    def why_impossible(self, theory: Array) -> str:
        """The reason that this theory vector got -inf."""
        return self.field.why_impossible(theory, "the theory's xi")

    def distances(self, xi: Array) -> dict[str, Distance]:
        """How far a theory's ξ is from where this form can be trusted, in each respect.

        A form that follows the theory fully gives none.
        """
        return {}

    def _from_fiducial(self, xi: Array) -> dict[str, float]:
        return self.field.distances(xi, self.bundle.xi_mean[self.field.positions])

    # The theory vector.

    def expected_xi(self, xi: ArrayLike) -> Array:
        """The mean of the measurement, given a theory's ξ, before or after the cuts."""
        if not (type(xi) is np.ndarray and xi.shape == self._shape and xi.dtype is _FLOAT):
            xi = self._after_cuts(as_floats(xi, "the theory's xi"))
        return self.bundle.constrained(self.field, xi) if self._add_constraint else xi

    def _after_cuts(self, xi: Array) -> Array:
        if xi.shape[-1:] == self._shape:
            return xi
        if xi.shape[-1:] == self.bundle.field.positions.shape:
            return xi[..., self.field.positions]
        raise InputError(
            f"the theory's xi has shape {xi.shape}; its last axis must hold the "
            f"{self.field.size} {self.field.entries} of field.separations."
        )

    def vector(self, xi: Array | None = None, mode_powers: Array | None = None) -> Array:
        """The theory vector, from the `expected_xi`, P(k) at the wavenumbers, or both."""
        if xi is not None:
            return xi
        assert mode_powers is not None
        return self.field.spectral().expected_xi(mode_powers)

    def mean_xi(self, theories: Array) -> Array:
        """The ξ of theory vectors."""
        return theories

    def smooth(self, theories: Array) -> Array:
        """Theory vectors in coordinates that are good to interpolate in."""
        return self.field.smooth(theories)

    def unsmooth(self, coordinates: Array) -> Array:
        """The inverse of `smooth`."""
        return self.field.unsmooth(coordinates)


class PowersForm(Form):
    """A form whose theory vector is the power of each mode of a periodic field."""

    takes = ("mode_powers",)
    field: PeriodicField

    def __init__(self, bundle: Bundle, field: Field, settings: Settings) -> None:
        super().__init__(bundle, field, settings)
        #: The modes, at the lags that the density is over.
        self.modes = self.field.modes.first(field.n_free)

    @classmethod
    def require(cls, bundle: Bundle) -> None:
        if not isinstance(bundle.field, PeriodicField):
            raise InputError("it needs the independent modes of a periodic field.")

    def vector(self, xi: Array | None = None, mode_powers: Array | None = None) -> Array:
        if mode_powers is None:
            raise InputError(
                "this form takes the theory as mode_powers=..., and not as xi."
            )
        return mode_powers

    def mean_xi(self, theories: Array) -> Array:
        return self.field.expected_xi(theories)

    def smooth(self, theories: Array) -> Array:
        return np.log(np.maximum(theories, 1e-300))

    def unsmooth(self, coordinates: Array) -> Array:
        return np.exp(np.minimum(coordinates, 700))  # which float64 can hold

    def batch_size(self) -> int:
        return max(1, BATCH_VALUES // self.modes.cosines.size)

    def why_impossible(self, theory: Array) -> str:
        if not (np.abs(theory) < 1e150).all():
            return "the theory's mode_powers is not finite, or too large to square."
        if (theory < 0).any():
            return f"the theory's P(k) is negative at mode {1 + np.argmax(theory < 0)}."
        return "the theory leaves too many modes without power to produce the data."


def powers_give(field: Field, mode_powers: Array, xi: Array) -> Flags:
    """Whether the powers give this ξ, to rounding. A NaN is left to be refused."""
    with np.errstate(all="ignore"):
        misfit = np.abs(field.spectral().expected_xi(mode_powers) - xi).max(axis=-1)
    return ~(misfit > _ROUNDING * np.abs(xi).max(axis=-1))
