"""What a user's Cobaya theory can give for one field, and how to ask it."""

from typing import Any

import numpy as np

from qg_likelihood.arrays import Array, as_floats
from qg_likelihood.bundle import Bundle
from qg_likelihood.errors import InputError
from qg_likelihood.fields import Field
from qg_likelihood.forms import Form


class RunTheory:
    """The theory of a Cobaya model, at the point that the model evaluated last.

    A *theory vector* is the mode powers if there is any way to get them, and else ξ.

    Attributes
    ----------
    has_powers
        Whether theory vectors are mode powers.
    recovers_powers
        Whether those are found from the theory's ξ, and not given by it.
    has_simulator
        Whether the theory has a method ``simulate_xi``.
    fiducial
        The bundle's theory vector.
    """

    def __init__(self, model: Any, bundle: Bundle, field: Field) -> None:
        theories, self._field = model.theory.values(), field
        self._simulators = [t.simulate_xi for t in theories if hasattr(t, "simulate_xi")]
        self.has_simulator = bool(self._simulators)
        gives_powers = any(hasattr(t, "get_mode_powers") for t in theories)
        gives_powers &= bool(bundle.mode_powers.size)
        complete = None if gives_powers or self.has_simulator else field.invertible()
        if complete:
            unit_powers = np.eye(len(complete.wavenumbers))
            self._powers_per_xi = np.linalg.pinv(complete.expected_xi(unit_powers))
        self.recovers_powers = complete is not None
        self.has_powers = gives_powers or self.recovers_powers
        xi_mean = bundle.xi_mean[: field.n_lags]
        self.fiducial = bundle.mode_powers if self.has_powers else xi_mean

        self._asked, product = complete or field, "mode_powers" if gives_powers else "xi"
        self._size = len(field.wavenumbers) if gives_powers else self._asked.n_lags
        model.add_requirements({product: {"field": self._asked}})
        self._name = f"get_{product}"
        self._get = getattr(model.provider, self._name)

    @property
    def can_simulate(self) -> bool:
        """Whether the theory, or else the field, can simulate a measurement."""
        return self.has_simulator or self.has_powers

    def suits(self, form: type[Form]) -> bool:
        """Whether the field and the theory give what this form needs."""
        return form.suits(self._field) and (self.has_powers or form.needs == "xi")

    def xi(self, vectors: Array) -> Array:
        """The expected ξ of theory vectors."""
        return self._field.expected_xi(vectors) if self.has_powers else vectors

    def for_form(self, form: Form, vectors: Array) -> Array:
        """Theory vectors as this form takes them."""
        return self.xi(vectors) if form.needs == "xi" else vectors

    def vector(self) -> Array:
        """The current theory vector."""
        values = _checked(self._get(self._asked), self._name, self._size)
        if not self.recovers_powers:
            return values
        powers = np.maximum(values @ self._powers_per_xi, 0.0)
        if not np.abs(self._asked.expected_xi(powers) - values).max() <= 1e-6 * values[0]:
            raise InputError(
                "the bundle's field cannot simulate the theory's xi: no positive powers of "
                "its modes give it. Sum over field.wavenumbers in get_xi, or add "
                "get_mode_powers(field)."
            )
        return powers

    def simulate(self, rng: np.random.Generator) -> Array:
        """One measurement from the theory's own simulator."""
        drawn = self._simulators[0](self._field, rng)
        return _checked(drawn, "simulate_xi", self._field.n_lags)


def _checked(result: Any, method: str, size: int) -> Array:
    values = as_floats(result, f"the result of {method}")
    if values.shape != (size,):
        raise InputError(f"{method} returned shape {values.shape}, not {(size,)}.")
    return values
