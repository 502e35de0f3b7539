"""A spectrum seen through a field: from parameters to the theory ξ."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qg_likelihood._support import options
from qg_likelihood._support.arrays import Array, as_finite
from qg_likelihood._support.files import PathLike
from qg_likelihood.errors import InputError, logger
from qg_likelihood.fields import Field
from qg_likelihood.fields.binned import AngularField
from qg_likelihood.fields.binned.simulated_maps import simulate_maps, why_no_maps
from qg_likelihood.fields.spectra import find_spectrum


class XiModel:
    """The theory for one field, in plain Python.

    Each method takes the spectrum's parameters as keywords. Arrays of parameters
    broadcast against each other, and give a batch.

    Parameters
    ----------
    field
        Usually ``likelihood.field`` or ``bundle.field``.
    spectrum
        ``gaussian``, ``power_law``, ``exponential``, ``lya_pd13`` or ``module:function``;
        or ``table``, for the table that a binned field was calibrated with.
    python_path
        A folder to look for that module in, before the working directory.
    """

    def __init__(
        self, field: Field, spectrum: str = "gaussian", python_path: PathLike | None = None
    ) -> None:
        self.field = field.spectral()
        self._name, self._python_path = spectrum, python_path
        self._spectrum = find_spectrum(spectrum, python_path)
        self._power = self._spectrum.on(self.field)
        self._parameters = self._spectrum.parameters(self.field)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.field, self._name, self._python_path)

    def mode_powers(self, /, **params: ArrayLike) -> Array:
        """P(k) at ``field.wavenumbers``.

        Parameters
        ----------
        **params
            The spectrum's parameters. Arrays broadcast, and give a batch.

        Returns
        -------
        ndarray
            The wavenumbers are on the last axis.
        """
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
        bad = ~self.field.physical(powers)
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
        """The expected ξ at ``field.separations``: ``field.expected_xi(mode_powers)``.

        Parameters
        ----------
        **params
            The spectrum's parameters. Arrays broadcast, and give a batch.

        Returns
        -------
        ndarray
            The separations are on the last axis.
        """
        xi = self.field.expected_xi(self.mode_powers(**params))
        if np.isinf(xi).any():
            raise InputError(
                f"xi is infinite for the spectrum {self._name} at these parameters, as it "
                f"is when P rises too steeply towards k = 0. Use a flatter spectrum."
            )
        return xi

    def simulate(self, /, rng: np.random.Generator | int, **params: ArrayLike) -> Array:
        """A simulated measurement of ξ. Under a mask, it is measured on a Gaussian map.

        Parameters
        ----------
        rng
            A generator, or a seed.
        **params
            The spectrum's parameters. Arrays broadcast, and give a batch.

        Returns
        -------
        ndarray
            One ξ for each set of parameters.
        """
        powers, rng = self.mode_powers(**params), np.random.default_rng(rng)
        if isinstance(self.field, AngularField) and self.field.area is None:
            if not (reason := why_no_maps(self.field, powers[..., 0].size)):
                return simulate_maps(self.field, powers, rng)
            logger.warning("Drawing from the model, and not from maps, because %s.", reason)
        return self.field.simulate(powers, rng)
