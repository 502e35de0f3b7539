"""What every spectrum provides."""

from abc import ABC, abstractmethod
from collections.abc import Callable

from qg_likelihood._support.arrays import Array
from qg_likelihood.fields.base import SpectralField


class Spectrum(ABC):
    """A power spectrum, with the names of its parameters."""

    required: tuple[str, ...]
    optional: tuple[str, ...] = ()

    @abstractmethod
    def on(self, field: SpectralField) -> Callable[..., Array]:
        """Return θ -> P at ``field.wavenumbers``, taking θ as keywords.

        Whatever depends on k alone is computed here, once, and not at each step.
        """

    def parameters(self, field: SpectralField) -> tuple[tuple[str, ...], tuple[str, ...]]:
        """The required and the optional parameters. The field supplies its `labels`."""
        given = field.labels
        return (
            tuple(name for name in self.required if name not in given),
            tuple(name for name in self.optional if name not in given),
        )
