"""A spectrum seen through a field: from parameters to the theory ξ."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qg_likelihood import options
from qg_likelihood.arrays import Array, as_finite
from qg_likelihood.errors import InputError
from qg_likelihood.fields import Field
from qg_likelihood.spectra import find_spectrum


class XiModel:
    """The theory for one field, in plain Python.

    Parameters
    ----------
    field
        Usually ``likelihood.field`` or ``bundle.field``.
    spectrum
        ``gaussian``, ``power_law``, ``exponential``, ``lya_pd13`` or ``module:function``.

    Each method takes the spectrum's parameters as keywords. Arrays of parameters
    broadcast against each other, and give a batch.
    """

    def __init__(self, field: Field, spectrum: str = "gaussian") -> None:
        self.field = field
        self._name = spectrum
        self._spectrum = find_spectrum(spectrum)
        self._power = self._spectrum.on(field)
        self._parameters = self._spectrum.parameters(field)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.field, self._name)

    def mode_powers(self, /, **params: ArrayLike) -> Array:
        """P(k) at ``field.wavenumbers``."""
        options.check_keys(params, "spectrum parameter", *self._parameters)
        arrays = [as_finite(value, name) for name, value in params.items()]
        try:
            columns = np.broadcast_arrays(*arrays)
        except ValueError:
            shapes = ", ".join(str(array.shape) for array in arrays)
            raise InputError(f"parameters of shapes {shapes} do not broadcast.") from None
        shape = columns[0].shape if columns else ()
        powers = np.empty((*shape, len(self.field.wavenumbers)))
        with np.errstate(all="ignore"):  # what goes wrong is reported below
            for index in np.ndindex(shape):
                point = {k: c[index] for k, c in zip(params, columns, strict=True)}
                powers[index] = self._power(**point)
        bad = ~(np.isfinite(powers) & (powers >= 0))
        if bad.any():
            *row, mode = np.argwhere(bad)[0]
            values = (
                f"{k}={c[tuple(row)]:g}" for k, c in zip(params, columns, strict=True)
            )
            raise InputError(
                f"the spectrum {self._name} is {powers[(*row, mode)]:g} at "
                f"k={self.field.wavenumbers[mode]:g} for {', '.join(values)}. A power must "
                f"be finite and not negative; check the parameters."
            )
        return powers

    def xi(self, /, **params: ArrayLike) -> Array:
        """The expected ξ at ``field.separations``."""
        return self.field.expected_xi(self.mode_powers(**params))

    def simulate(self, rng: np.random.Generator | int, /, **params: ArrayLike) -> Array:
        """A simulated measurement of ξ, drawn with a generator or a seed."""
        return self.field.simulate(self.mode_powers(**params), np.random.default_rng(rng))


def rough_exponential(field: Field, xi: Array) -> dict[str, Any]:
    """A fiducial that has about the right ξ0 and r_1, for a user who names none."""
    r1 = np.clip(xi[min(1, len(xi) - 1)] / xi[0], 0.1, 0.99)
    r0 = float(f"{-field.step / np.log(r1):.3g}")
    off, on = XiModel(field, "exponential").xi(A=[0.0, 1.0], r0=r0)[:, 0]
    amplitude = max(xi[0] - off, 0.1 * xi[0]) / (on - off)
    return {"model": "exponential", "A": float(f"{amplitude:.3g}"), "r0": r0}
