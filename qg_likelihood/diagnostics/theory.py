"""What a user's Cobaya theory can give for one field, and how to ask it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy.linalg

from qg_likelihood._support.arrays import Array, as_floats
from qg_likelihood.errors import InputError
from qg_likelihood.fields import SpectralField
from qg_likelihood.forms import Form
from qg_likelihood.forms.base import powers_give


@dataclass(frozen=True)
class Theories:
    """The theory at some points, a row for each, under the names that forms ask by.

    `mode_powers` are those whose mean ξ is `xi`. They are NaN where no such powers are
    known, and have no columns if they were not asked for.
    """

    xi: Array
    mode_powers: Array

    def __getitem__(self, rows: Any) -> Self:
        return type(self)(self.xi[rows], self.mode_powers[rows])

    @property
    def has_powers(self) -> bool:
        """Whether the powers are known at every point."""
        return bool(self.mode_powers.size) and not np.isnan(self.mode_powers).all(-1).any()

    def for_form(self, form: Form) -> Array:
        """The theory vectors that this form takes."""
        return form.vector(self.xi, self.mode_powers)


class RunTheory:
    """The theory of a Cobaya model, at the point that the model evaluated last.

    Parameters
    ----------
    build
        Makes the model with these requirements.
    form
        The run's form.
    product
        What a chain takes the mean from: ``xi`` or ``mode_powers``.
    """

    def __init__(
        self, build: Callable[[dict[str, Any]], Any], form: Form, product: str
    ) -> None:
        self._build, self._form, self._field = build, form, form.field
        self._product, request = product, {"field": form.field}
        self.model = build({product: request})
        theories = self.model.theory.values()
        self._simulators = [t.simulate_xi for t in theories if hasattr(t, "simulate_xi")]
        #: Whether the theory has a method ``simulate_xi``.
        self.has_simulator = bool(self._simulators)
        #: How many mode powers there may be a way to get.
        self.n_powers = 0
        self._get_powers = self._complete = None
        if isinstance(field := form.field, SpectralField):
            if any(hasattr(theory, "get_mode_powers") for theory in theories):
                self.model.add_requirements({"mode_powers": request})
                self._get_powers = self.model.provider.get_mode_powers  # slow to look up
            self._complete = None if self.has_simulator else field.invertible()
            if self._get_powers or self._complete:
                self.n_powers = len(field.wavenumbers)
        self._get_mean = getattr(self.model.provider, f"get_{product}")
        #: Whether some powers were found from ξ, which is too noisy for faint modes.
        self.recovered_powers = False

    def suits(self, form: type[Form]) -> bool:
        """Whether the theory gives what this form needs."""
        return "xi" in form.takes or bool(self.n_powers)

    def current(self, point: Array, *, with_powers: bool) -> tuple[Array, Array | None]:
        """ξ as the chain would see it, and the powers that give it if they are known."""
        result = self._get_mean(self._field)
        if self._product == "mode_powers":
            powers = checked_result(result, "get_mode_powers", self.n_powers)
            return self._field.spectral().expected_xi(powers), powers
        xi = checked_result(self._form.expected_xi(result), "get_xi", self._field.size)
        if with_powers:
            for powers in self._candidates(point):
                if powers_give(self._field, powers, xi):
                    return xi, powers
        return xi, None

    def _candidates(self, point: Array) -> Iterator[Array]:
        """The powers that the theory gives, and then those that its ξ determines."""
        if self._get_powers:
            result = self._get_powers(self._field)
            yield checked_result(result, "get_mode_powers", self.n_powers)
        if self._complete:
            model, inverse = self._inversion
            model.logposterior(point)
            xi = as_floats(model.provider.get_xi(self._complete), "the result of get_xi")
            if xi.shape == (self._complete.size,):
                self.recovered_powers = True
                yield inverse(xi)

    @cached_property
    def _inversion(self) -> tuple[Any, Callable[[Array], Array]]:
        """A model of its own, so that the run's theory is asked for one field alone."""
        assert self._complete is not None
        return self._build({"xi": {"field": self._complete}}), inverse_of(self._complete)

    def simulate(self, rng: np.random.Generator) -> Array:
        """One measurement from the theory's own simulator."""
        drawn = self._simulators[0](self._field, rng)
        return checked_result(drawn, "simulate_xi", self._field.size)


def inverse_of(field: SpectralField) -> Callable[[Array], Array]:
    """From ξ to the mode powers, for a field that `SpectralField.invertible` gave."""
    powers_per_xi = scipy.linalg.pinv(field.expected_xi(np.eye(len(field.wavenumbers))))
    return lambda xi: np.maximum(xi @ powers_per_xi, 0.0)


def checked_result(result: Any, method: str, size: int) -> Array:
    """What a theory's method returned, if that is so many numbers."""
    values = as_floats(result, f"the result of {method}")
    if values.shape != (size,):
        raise InputError(f"{method} returned shape {values.shape}, not {(size,)}.")
    return values
