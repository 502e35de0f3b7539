"""Spectra as Cobaya theories: what all share, the parametric ones, and the CMB's."""

import math
import sys
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from cobaya.log import LoggedError
from cobaya.theory import Theory

from qg_likelihood._support import options
from qg_likelihood._support.arrays import Array
from qg_likelihood.cobaya_plugin.resuming import Resumable, digest
from qg_likelihood.errors import InputError
from qg_likelihood.fields import Field, SpectralField
from qg_likelihood.fields.base import LABELS
from qg_likelihood.fields.binned import AngularField
from qg_likelihood.fields.spectra.functions import Spectrum, UserSpectrum
from qg_likelihood.fields.spectra.table import TableSpectrum
from qg_likelihood.readers.spectrum import read_spectrum
from qg_likelihood.version import __version__

_CMB_UNITS = ("FIRASmuK2", "FIRASK2", "muK2", "K2", "1")  # as Cobaya's get_Cl takes them


class Component(Theory):
    """A theory with optional parameters, which reports bad input as Cobaya does."""

    _derived: tuple[str, ...] = ()  # optional parameters that other components give

    @contextmanager
    def _logging_errors(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise LoggedError(self.log, "%s", error) from None

    def get_requirements(self) -> dict[str, Any]:
        own = super().get_requirements()  # the option `requires`
        own = own if isinstance(own, Mapping) else dict.fromkeys(own)
        return {**dict.fromkeys(self._derived), **own}

    def _given(self) -> set[str]:
        """The parameters that `calculate` will get."""
        return {*self.input_params, *self.input_params_extra, *self._derived}

    def _derived_by_others(self) -> set[str]:
        derived: set[str] = set()
        for other in self.provider.model.components:
            if other is not self:
                derived.update(other.output_params, other.get_can_provide_params())
                derived.update(other.get_can_provide())
        return derived

    def _ask_for_derived(self, optional: Collection[str]) -> None:
        """Ask for those of these parameters that other components derive.

        Cobaya offers a theory only the sampled and fixed ones. The other components are
        first in sight in `initialize_with_provider`, so the model has to resolve its
        requirements once more.
        """
        model, derived = self.provider.model, self._derived_by_others()
        unset = [name for name in optional if name not in self._given()]
        late = set(model.parameterization.derived_params()) - derived
        if too_late := [name for name in unset if name in late]:
            raise LoggedError(
                self.log,
                "%s is computed only after the likelihood, so the spectrum cannot use it. "
                "In params, write its function under `value`, not `derived`.",
                too_late[0],
            )
        if found := [name for name in unset if name in derived]:
            self.log.info("Taking %s from another component.", ", ".join(found))
            self._derived += tuple(found)
            model.add_requirements(dict.fromkeys(found))


class SpectrumTheory(Resumable, Component):
    """A theory that gives each field its spectrum, and the ξ that follows from it.

    A subclass's `calculate` leaves ``state["mode_powers"]``, in the order of `_fields`.
    """

    def initialize(self) -> None:
        self._fields: dict[SpectralField, int] = {}

    def get_version(self) -> str:
        return __version__

    def must_provide(self, **requirements: Any) -> dict[str, Any]:
        super().must_provide(**requirements)
        needed: dict[str, Any] = {}
        with self._logging_errors():
            for product, request in requirements.items():
                field = (request or {}).get("field")
                if not isinstance(field, Field):
                    raise InputError(f"Ask for {product} with {{'field': bundle.field}}.")
                field = field.spectral()
                if field not in self._fields:  # each likelihood asks for its own
                    self._add(field)
                    self._fields[field] = len(self._fields)
                needed |= self._needs(field)
        return needed

    def _add(self, field: SpectralField) -> None:
        """Prepare for a new field, or refuse it."""

    def _needs(self, field: SpectralField) -> dict[str, Any]:
        """What this field's spectrum requires of the other components."""
        raise NotImplementedError

    def _place(self, field: SpectralField) -> int:
        return self._fields[field]

    def get_mode_powers(self, field: SpectralField) -> Array:
        """P(k) at ``field.wavenumbers``.

        Parameters
        ----------
        field
            One that a likelihood has asked for.

        Returns
        -------
        ndarray
        """
        return self.current_state["mode_powers"][self._place(field)].copy()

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
        return field.expected_xi(self.current_state["mode_powers"][self._place(field)])


class XiTheory(SpectrumTheory):
    """
    Expected correlation function of a parametric power spectrum, as the discrete sum
    over modes of Wilking & Schneider \\cite{Wilking:2013}.
    """

    spectrum: str | dict[str, Any]

    @classmethod
    def get_bibtex(cls) -> str | None:
        return cls.get_text_file_content("QGLikelihood.bibtex")

    def initialize(self) -> None:
        super().initialize()
        with self._logging_errors():
            self._spectrum = read_spectrum(
                self.spectrum, getattr(self, "python_path", None)
            )
        self._powers: list[Callable[..., Array]] = []
        if read := _read_by(self._spectrum):
            self.guard_resuming(digest(*read), {"spectrum": self.spectrum})

    def get_requirements(self) -> dict[str, Any]:
        # Whether a label such as z is a parameter depends on the fields, not yet known.
        required = [name for name in self._spectrum.required if name not in LABELS]
        return dict.fromkeys(required) | super().get_requirements()

    def get_can_support_params(self) -> tuple[str, ...]:
        return self._spectrum.required + self._spectrum.optional

    def _add(self, field: SpectralField) -> None:
        if name := next((p for p in self.input_params if p in field.labels), None):
            own = "field has its own tracers"
            if name == "z":
                own = "sightlines have their own redshifts"
            raise InputError(f"The {own}; remove {name} from params.")
        self._powers.append(self._spectrum.on(field))

    def _needs(self, field: SpectralField) -> dict[str, Any]:
        required = self._spectrum.parameters(field)[0]
        return {name: None for name in required if name not in self.input_params}

    def initialize_with_provider(self, provider: Any) -> None:
        super().initialize_with_provider(provider)
        labels = {name for field in self._fields for name in field.labels}
        for name in self._derived_by_others() & labels:
            self.log.warning("Ignoring the derived %s, since the field has its own.", name)
        self._ask_for_derived([n for n in self._spectrum.optional if n not in labels])

    def calculate(
        self, state: dict[str, Any], want_derived: bool = True, **params: float
    ) -> None:
        state["mode_powers"] = [power(**params) for power in self._powers]


class TemperatureTheory(SpectrumTheory):
    """A theory that may take the CMB's spectrum from the run's Boltzmann code."""

    lensed: bool
    units: str
    ell_max: int

    def initialize(self) -> None:
        super().initialize()
        with self._logging_errors():
            self._product = "Cl" if options.flag(self.lensed, "lensed") else "unlensed_Cl"
            self._units = options.choice(str(self.units), _CMB_UNITS, "units")
            self._ell_max = options.whole(self.ell_max, "ell_max", 2)

    def _needs(self, field: SpectralField) -> dict[str, Any]:
        return {self._product: {"tt": self._last(field)}}

    def _last(self, field: SpectralField) -> int:
        return min(int(field.wavenumbers.max()), self._ell_max)

    def _c_ell(self, units: str) -> Array:
        get = getattr(self.provider, f"get_{self._product}")
        return get(ell_factor=False, units=units)["tt"]

    def _temperature(self, field: SpectralField) -> Array:
        # Another likelihood may have asked for more multipoles, which must change nothing.
        values = self._c_ell(self._units)[: self._last(field) + 1]
        return np.interp(field.wavenumbers, np.arange(len(values)), values, right=0.0)

    def _temperature_unit(self) -> float:
        """The CMB's mean temperature in the map's `units`."""
        return math.sqrt(self._c_ell(self._units)[2] / self._c_ell("1")[2])


class CMBTheory(TemperatureTheory):
    """
    Correlation function C(theta) of the CMB's temperature, from the spectrum of the run's
    Boltzmann code.
    """

    def _add(self, field: SpectralField) -> None:
        tracers = on_the_sky(field, "CMBTheory").tracers
        for number, tracer in enumerate(tracers, 1):
            if tracer.spin or tracer.kind == "counts" or (tracers[1:] and tracer.n_eff):
                what = "has spin 2" if tracer.spin else "is of counts"
                raise InputError(
                    f"CMBTheory gives only the temperature, but tracer {number} {what}. "
                    f"For shear, counts or the ISW, use qg_likelihood.CCLTheory."
                )
        if tracers[1:] and not all(tracer.kind for tracer in tracers):
            self.mpi_warning(
                "Taking every tracer for the CMB's temperature. State the `kind` of each."
            )

    def calculate(
        self, state: dict[str, Any], want_derived: bool = True, **params: float
    ) -> None:
        state["mode_powers"] = [self._temperature(field) for field in self._fields]


def _read_by(spectrum: Spectrum) -> list[Any]:
    """What a spectrum took from a file: its table, or the text of its module."""
    if isinstance(spectrum, TableSpectrum) and spectrum.rows is not None:
        return [spectrum.rows, *spectrum.labels]
    if isinstance(spectrum, UserSpectrum):
        file = getattr(sys.modules[spectrum.name.partition(":")[0]], "__file__", None)
        if file and Path(file).is_file():  # a notebook has none
            return Path(file).read_bytes().splitlines()
    return []


def on_the_sky(field: Field, theory: str) -> AngularField:
    """The field, if it is of the kind that takes a C(ℓ)."""
    if not isinstance(field, AngularField):
        raise InputError(
            f"{theory} gives spectra on the sky, but the bundle's field is of kind "
            f"{field.kind}. Calibrate one of kind angular, or use qg_likelihood.XiTheory."
        )
    return field
