"""A power spectrum as a Cobaya theory."""

from collections.abc import Callable, Mapping
from typing import Any

from cobaya.log import LoggedError
from cobaya.theory import Theory

from qg_likelihood._support.arrays import Array
from qg_likelihood.errors import InputError
from qg_likelihood.fields import Field, SpectralField
from qg_likelihood.fields.base import LABELS
from qg_likelihood.readers.spectrum import read_spectrum
from qg_likelihood.version import __version__


class XiTheory(Theory):
    """
    Expected correlation function of a parametric power spectrum, as the discrete sum
    over modes of Wilking & Schneider \\cite{Wilking:2013}.
    """

    spectrum: str | dict[str, Any]

    @classmethod
    def get_bibtex(cls) -> str | None:
        return cls.get_text_file_content("QGLikelihood.bibtex")

    def initialize(self) -> None:
        try:
            self._spectrum = read_spectrum(
                self.spectrum, getattr(self, "python_path", None)
            )
        except InputError as error:
            raise LoggedError(self.log, "%s", error) from None
        self._powers: list[Callable[..., Array]] = []
        self._index: dict[Field, int] = {}
        self._derived: list[str] = []  # optional parameters that other components give

    def get_version(self) -> str:
        return __version__

    def get_requirements(self) -> dict[str, None]:
        # Whether a label such as z is a parameter depends on the fields, not yet known.
        required = [name for name in self._spectrum.required if name not in LABELS]
        own = super().get_requirements()  # the option `requires`
        own = own if isinstance(own, Mapping) else dict.fromkeys(own)
        return {**dict.fromkeys(required + self._derived), **own}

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
        for name in field.labels.keys() & self.input_params:
            own = (
                "sightlines have their own redshifts"
                if name == "z"
                else "field has its own tracers"
            )
            raise InputError(f"The {own}; remove {name} from params.")
        if field not in self._index:  # each likelihood asks for its own
            self._powers.append(self._spectrum.on(field))
            self._index[field] = len(self._index)
        return self._spectrum.parameters(field)[0]

    def initialize_with_provider(self, provider: Any) -> None:
        """Ask for the optional parameters that other components derive.

        Cobaya offers a theory only the sampled and fixed ones. The other components are
        first in sight here, so the model has to resolve its requirements once more.
        """
        super().initialize_with_provider(provider)
        model = provider.model
        derived: set[str] = set()
        for other in model.components:
            if other is not self:
                derived.update(other.output_params, other.get_can_provide_params())
                derived.update(other.get_can_provide())
        labels = {name for field in self._index for name in field.spectral().labels}
        for name in derived & labels:
            self.log.warning("Ignoring the derived %s, since the field has its own.", name)
        taken = {*self.input_params, *self.input_params_extra, *self._derived, *labels}
        unset = [name for name in self._spectrum.optional if name not in taken]
        for name in set(unset) & set(model.parameterization.derived_params()) - derived:
            raise LoggedError(
                self.log,
                "%s is computed only after the likelihood, so the spectrum cannot use it. "
                "In params, write its function under `value`, not `derived`.",
                name,
            )
        if found := [name for name in unset if name in derived]:
            self.log.info("Taking %s from another component.", ", ".join(found))
            self._derived += found
            model.add_requirements({})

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
