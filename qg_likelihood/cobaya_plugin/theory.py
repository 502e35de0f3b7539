"""A power spectrum as a Cobaya theory."""

from collections.abc import Callable
from typing import Any

from cobaya.log import LoggedError
from cobaya.theory import Theory

from qg_likelihood._support.arrays import Array
from qg_likelihood.errors import InputError
from qg_likelihood.fields import Field, SpectralField
from qg_likelihood.fields.spectra import find_spectrum
from qg_likelihood.version import __version__


class XiTheory(Theory):
    """
    Expected correlation function of a parametric power spectrum, as the discrete sum
    over modes of Wilking & Schneider \\cite{Wilking:2013}.
    """

    spectrum: str

    @classmethod
    def get_bibtex(cls) -> str | None:
        return cls.get_text_file_content("QGLikelihood.bibtex")

    def initialize(self) -> None:
        try:
            self._spectrum = find_spectrum(self.spectrum)
        except InputError as error:
            raise LoggedError(self.log, "%s", error) from None
        self._powers: list[Callable[..., Array]] = []
        self._index: dict[Field, int] = {}

    def get_version(self) -> str:
        return __version__

    def get_requirements(self) -> dict[str, None]:
        # Whether z is a parameter depends on the fields, which are not known yet.
        return {name: None for name in self._spectrum.required if name != "z"}

    def get_can_support_params(self) -> tuple[str, ...]:
        return self._spectrum.required + self._spectrum.optional

    def must_provide(self, **requirements: Any) -> dict[str, None]:
        super().must_provide(**requirements)
        needed: dict[str, None] = {}
        for product, request in requirements.items():
            field = (request or {}).get("field")
            try:
                needed |= dict.fromkeys(self._add(field, product))
            except InputError as error:
                raise LoggedError(self.log, "%s", error) from None
        return {name: None for name in needed if name not in self.input_params}

    def _add(self, field: Any, product: str) -> tuple[str, ...]:
        """Keep a likelihood's field, and return the parameters that it requires."""
        if not isinstance(field, Field):
            raise InputError(f"Ask for {product} with {{'field': bundle.field}}.")
        field = field.spectral()
        if field.redshifts is not None and "z" in self.input_params:
            raise InputError(
                "The sightlines have their own redshifts; remove z from params."
            )
        if field not in self._index:  # each likelihood asks for its own
            self._powers.append(self._spectrum.on(field))
            self._index[field] = len(self._index)
        return self._spectrum.parameters(field)[0]

    def calculate(
        self, state: dict[str, Any], want_derived: bool = True, **params: float
    ) -> None:
        state["mode_powers"] = [power(**params) for power in self._powers]

    def get_mode_powers(self, field: Field) -> Array:
        """P(k) at ``field.wavenumbers``.

        Parameters
        ----------
        field
            One that a likelihood has asked for.

        Returns
        -------
        ndarray
        """
        return self.current_state["mode_powers"][self._index[field]].copy()

    def get_xi(self, field: SpectralField) -> Array:
        """The expected ξ at ``field.separations``.

        Parameters
        ----------
        field
            One that a likelihood has asked for.

        Returns
        -------
        ndarray
        """
        return field.expected_xi(self.current_state["mode_powers"][self._index[field]])
