"""Shear, galaxy counts and the ISW as a Cobaya theory, from CAMB or CLASS.

The model and its conventions are those of the Core Cosmology Library (CCL). What depends
on the cosmology is tabulated in `cosmology.py`. Here each tracer's n(z) and parameters
become kernels, so that every parameter of this theory is fast.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from cobaya.model import as_requirement_list

from qg_likelihood._support import options
from qg_likelihood._support.arrays import Array
from qg_likelihood.cobaya_plugin.cosmology import Boltzmann, LightCone
from qg_likelihood.cobaya_plugin.resuming import digest
from qg_likelihood.cobaya_plugin.theory import TemperatureTheory, on_the_sky
from qg_likelihood.errors import InputError, naming
from qg_likelihood.fields import SpectralField
from qg_likelihood.maths.projection import (
    DEPTH,
    FIRST_SWITCH,
    Projection,
    Term,
    limber_switch,
)
from qg_likelihood.readers.redshifts import (
    CONVENTIONS,
    Redshifts,
    match_distributions,
    read_distributions,
)

#: The parameters of each kind of tracer. A {} stands for its number.
_PARAMETERS = {
    "shear": ("dz_{}", "m_{}", "A_IA", "eta_IA"),
    "counts": ("dz_{}", "b_{}", "s_{}", "f_NL"),
    "temperature": ("A_ISW",),
}
_OF_A_SURVEY = ("n_of_z", "names", "z_convention")
#: A parameter with a number up to this is taken as ours, if only to be refused.
_NUMBERS = range(100)
#: The cells reach so far beyond the end of n(z).
_LARGEST_SHIFT = 0.5
#: P(k, z) is asked for until this fraction of each sample is left, and so much further in
#: z. Beyond, it follows the linear growth, since CLASS has no nonlinear P(k) where an n(z)
#: finally ends. A spectrum takes only the square of the fraction from there.
_TAIL, _MARGIN = 0.05, 0.2
#: The ISW needs P(k, z) until dark energy is a small share, and cells until it is gone.
_ISW_DEPTH, _ISW_END = 2.0, 6.0
#: The relative error that is left to Limber's approximation. In shear, only the alignments
#: have a kernel as sharp as n(z), and they are a small part of it.
_TOLERANCE = {"counts": 0.003, "shear": 0.008}
#: C1 ρ_crit of the alignments, with C1 = 5e-14 Mpc³ / (h² M_sun) as in CCL.
_ALIGNMENT = 5e-14 * 2.77536627e11
#: The linear density at which a sphere collapses.
_DELTA_C = 1.686


class Galaxies:
    """An n(z), with the measures of it that are the same for every cosmology."""

    def __init__(self, distribution: Redshifts, tolerance: float) -> None:
        self.distribution, self.end = distribution, distribution.end
        # Einstein-de Sitter's distances, χ ∝ 1 - √a, are good enough for a width.
        log_chi, step = np.linspace(-DEPTH, 0, 2**16 + 1, retstep=True)
        z = (1 - np.exp(log_chi) * (1 - (1.1 + self.end) ** -0.5)) ** -2 - 1
        below = distribution.below(z)
        shares = np.diff(below) / below[-1]
        self.mean = float(shares @ (z[1:] + z[:-1]) / 2)
        self.depth = float(z[np.argmax(below >= (1 - _TAIL) * below[-1])])
        kernel = shares * np.exp(-log_chi[1:] / 2)
        self.switch = limber_switch(kernel, float(step), tolerance)

    def __str__(self) -> str:
        source = self.distribution
        return (
            f"{source.name or 'an n(z)'} in {source.path} (z_convention: "
            f"{source.convention}; mean redshift {self.mean:.3f})"
        )

    def kernels(self, cone: LightCone, shift: float) -> tuple[Array, Array]:
        """n(z - shift) per unit distance, cut at z = 0, and its lensing kernel."""
        shares = np.diff(self.distribution.below(cone.z_edges - shift))
        if abs(shift) > _LARGEST_SHIFT or shares.sum() <= 0:
            raise InputError(
                f"its dz is {shift:g}. Narrow its prior: a shift may be up to "
                f"{_LARGEST_SHIFT}, and must leave galaxies above z = 0."
            )
        # From the means of the cells to the values at their centres, to second order.
        shares = np.convolve(shares / shares.sum(), [-1 / 24, 13 / 12, -1 / 24], "same")
        behind, nearness = np.cumsum([shares[::-1], (shares / cone.chi)[::-1]], axis=1)
        efficiency = behind[::-1] - cone.chi * nearness[::-1]
        lensing = cone.cosmology.poisson * (1 + cone.z) * cone.chi * efficiency
        return shares / (cone.chi * cone.grid.step), lensing


@dataclass(frozen=True)
class Sample:
    """What is behind a field's tracer. Its parameters carry its `number` and `prefix`."""

    number: int
    kind: str
    galaxies: Galaxies | None
    prefix: str

    @cached_property
    def names(self) -> dict[str, str]:
        """Each parameter's form, by its names. The survey's own comes last, and wins."""
        return {
            prefix + form.format(self.number): form.removesuffix("_{}")
            for prefix in ("", self.prefix)
            for form in _PARAMETERS[self.kind]
        }

    def values(self, params: Mapping[str, float]) -> dict[str, float]:
        """Those that the run gives, as dz, m, A_IA and so on."""
        return {form: params[name] for name, form in self.names.items() if name in params}


@dataclass(frozen=True)
class Survey:
    """What one field needs: its samples, and the cells and multipoles out to z = `end`."""

    field: SpectralField
    samples: list[Sample]
    grid: Projection
    end: float
    depth: float


class CCLTheory(TemperatureTheory):
    """
    Correlation functions of cosmic shear, galaxy counts and the CMB's temperature, from the
    background and the spectra of the run's Boltzmann code.
    """

    n_of_z: str | list[str] | None
    names: list[str] | None
    z_convention: str | None
    surveys: dict[str, dict[str, Any]] | None
    z_pivot: float
    rsd: bool
    p_NL: float
    ell_limber: int | None
    k_max: float | None

    _later_options = ("z_convention", "surveys", "p_NL", "lensed", "units", "ell_max")

    def initialize(self) -> None:
        for name, value in self.get_defaults().items():
            self.__dict__.setdefault(name, value)
        super().initialize()
        self._surveys: list[Survey] = []
        with self._logging_errors():
            self.z_pivot = options.not_negative(self.z_pivot, "z_pivot")
            self.p_NL = options.real(self.p_NL, "p_NL")
            if self.k_max is not None:
                self.k_max = options.positive(self.k_max, "k_max")
            options.flag(self.rsd, "rsd")
            if self.ell_limber is not None:
                self.ell_limber = options.whole(self.ell_limber, "ell_limber", 0)
            self._files = {name: _read(block) for name, block in self._blocks().items()}
        found = [one for distributions, _ in self._files.values() for one in distributions]
        paths = ", ".join(dict.fromkeys(str(one.path) for one in found))
        self.guard_resuming(
            digest(*(x for one in found for x in one.table)), {"n(z)": paths}
        )

    def _blocks(self) -> dict[str, dict[str, Any]]:
        """The options of each survey's n(z). Those under "" serve every likelihood."""
        own = {key: getattr(self, key) for key in _OF_A_SURVEY}
        if (self.n_of_z is None) == (self.surveys is None):
            raise InputError(
                "CCLTheory needs the option n_of_z: a 2pt-FITS, SACC or text file. For "
                "several surveys, give `surveys` in its place."
            )
        if self.surveys is None:
            return {"": own}
        example = "{kids: {n_of_z: kids.fits}, des: {n_of_z: des.fits}}"
        blocks = {}
        for name, block in options.mapping(self.surveys, "surveys", example).items():
            block = options.mapping(block, f"the survey {name}", "{n_of_z: kids.fits}")
            options.check_keys(block, f"key of {name}", _OF_A_SURVEY[:1], _OF_A_SURVEY[1:])
            blocks[name] = own | block
        return blocks

    def get_helper_theories(self) -> dict[str, Boltzmann]:
        self._boltzmann = Boltzmann(self, self.k_max)
        return {self._boltzmann.get_name(): self._boltzmann}

    def get_can_support_params(self) -> set[str]:
        prefixes = {"", *(f"{name}_" for name in self._files if name)}
        forms = (form for forms in _PARAMETERS.values() for form in forms)
        return {p + form.format(i) for form in forms for p in prefixes for i in _NUMBERS}

    def _needs(self, field: SpectralField) -> dict[str, Any]:
        kinds = [tracer.kind for tracer in on_the_sky(field, "CCLTheory").tracers]
        of_the_cmb = super()._needs(field) if "temperature" in kinds else {}
        return {"projections": {}} | of_the_cmb

    def initialize_with_provider(self, provider: Any) -> None:
        """Only now can a field's likelihood be told, and so its n(z) and their depth."""
        super().initialize_with_provider(provider)
        with self._logging_errors():
            for field in self._fields:
                if not any(survey.field == field for survey in self._surveys):
                    for name, own in self._askers(field):
                        self._surveys.append(self._survey(name, own))
            self._ask_for_derived({name for s in self._samples() for name in s.names})
            self._check_parameters()
            end = max((survey.end for survey in self._surveys), default=0.0)
            depth = max((survey.depth for survey in self._surveys), default=0.0)
            primordial = any(name.endswith("f_NL") for name in self._given())
            if self._boltzmann.reach(provider.model, end, depth, primordial=primordial):
                provider.model.add_requirements({"projections": {}})

    def _samples(self) -> list[Sample]:
        return [sample for survey in self._surveys for sample in survey.samples]

    def _askers(self, field: SpectralField) -> list[tuple[str, SpectralField]]:
        """The likelihoods that ask for this field, or for its equal, each with its own."""
        found = {
            name: request["field"]
            for name, likelihood in self.provider.model.likelihood.items()
            for _, request in as_requirement_list(likelihood.get_requirements())
            if isinstance(request, Mapping) and request.get("field") == field
        }
        return [*found.items()] if found and self.surveys else [("", field)]

    def _place(self, field: SpectralField) -> int:
        """Two surveys may have equal fields, so that only the object tells them apart."""
        fields = [survey.field for survey in self._surveys]
        own = [place for place, known in enumerate(fields) if known is field]
        return own[0] if own else fields.index(field)

    def _survey(self, name: str, field: SpectralField) -> Survey:
        tracers = on_the_sky(field, "CCLTheory").tracers
        kinds = [t.kind or ("shear" if t.spin else "counts") for t in tracers]
        matched: list[Redshifts] = []
        if of_galaxies := [tracer for tracer in tracers if tracer.kind != "temperature"]:
            options.choice(name, self._files, "likelihood under `surveys`")
            found, names = self._files[name]
            matched = match_distributions(found, of_galaxies, names)
        taken = {id(s.galaxies.distribution) for s in self._samples() if s.galaxies}
        if taken & set(map(id, matched)):
            self.mpi_warning(
                "Two likelihoods take the same n(z). If they are of two surveys, give each "
                "its own under `surveys`."
            )
        samples = []
        for number, kind in enumerate(kinds, 1):
            own = Galaxies(matched.pop(0), _TOLERANCE[kind]) if kind in _TOLERANCE else None
            samples.append(Sample(number, kind, own, f"{name}_" if name else ""))
            self.mpi_info("Tracer %d is %s.", number, f"the {kind} of {own or 'the CMB'}")
        galaxies = [sample.galaxies for sample in samples if sample.galaxies]
        switch = max((one.switch for one in galaxies), default=FIRST_SWITCH)
        end = max((one.end for one in galaxies), default=0) + 1.1 * _LARGEST_SHIFT
        depth = max((one.depth for one in galaxies), default=0) + _MARGIN
        if "temperature" in kinds:
            end, depth = max(end, _ISW_END), max(depth, _ISW_DEPTH)
        exact_to = switch if self.ell_limber is None else self.ell_limber
        if self.rsd and "counts" in kinds:  # Limber's approximation has no distortions
            exact_to = max(exact_to, switch)
        wanted = field.wavenumbers[: len(field.wavenumbers) // math.comb(len(kinds) + 1, 2)]
        return Survey(field, samples, Projection(wanted, switch, exact_to), end, depth)

    @property
    def idle_params(self) -> list[str]:
        """The parameters of those `surveys` that have no likelihood in this model."""
        idle = self._files.keys() - {"", *self.provider.model.likelihood}
        prefixes = tuple(f"{name}_" for name in idle)
        return [name for name in self.input_params if name.startswith(prefixes)]

    def _check_parameters(self) -> None:
        """Refuse a parameter that would do nothing, or move two different samples."""
        given, known = self._given(), {name for s in self._samples() for name in s.names}
        # Such a name as s_8 may be meant for the definition of another parameter.
        arguments = self.provider.model.parameterization.input_dependencies.values()
        for name in set(self.input_params).difference(self.idle_params, *arguments):
            moved = [s for s in self._samples() if name in s.names]
            if known and not moved:
                raise InputError(
                    f"{name} acts on none of the bundle's tracers. Remove it, or choose "
                    f"from {', '.join(sorted(known))}."
                )
            if name.endswith("eta_IA") and not any(n.endswith("A_IA") for n in given):
                raise InputError(
                    "eta_IA does nothing without A_IA. Add that, or remove it."
                )
            different = {
                id(s.galaxies.distribution): s.galaxies for s in moved if s.galaxies
            }
            if name[-1].isdigit() and len(different) > 1:
                raise InputError(
                    f"{name} would act on both {' and '.join(map(str, different.values()))}"
                    f". List each likelihood under `surveys`, and write LIKELIHOOD_{name}."
                )

    def _terms(
        self, sample: Sample, cone: LightCone, values: Mapping[str, float]
    ) -> list[tuple[Array, Term]]:
        """The kernels and the terms that a tracer is the sum of."""
        if sample.galaxies is None:
            kernel, term = cone.isw
            return [(values.get("A_ISW", 1.0) * self._temperature_unit() * kernel, term)]
        with naming(f"tracer {sample.number}"):
            density, lensing = sample.galaxies.kernels(cone, values.get("dz", 0.0))
        z = sample.galaxies.mean
        if sample.kind == "shear":
            evolution = ((1 + cone.z) / (1 + self.z_pivot)) ** values.get("eta_IA", 0.0)
            response = _ALIGNMENT * cone.cosmology.omega_m * evolution / cone.growth
            kernel = lensing - values.get("A_IA", 0.0) * response * density
            return [((1 + values.get("m", 0.0)) * kernel, cone.matter("shear", z))]
        bias = values.get("b", 1.0)
        terms = [(bias * density, cone.matter("density", z))]
        if self.rsd:
            terms.append((density, cone.matter("velocity", z)))
        if "s" in values:
            terms.append(((5 * values["s"] - 2) * lensing, cone.matter("convergence", z)))
        if "f_NL" in values:
            response = 2 * _DELTA_C * (bias - self.p_NL) * values["f_NL"]
            terms.append((response * density, cone.potential))
        return terms

    def calculate(
        self, state: dict[str, Any], want_derived: bool = True, **params: float
    ) -> None:
        state["mode_powers"] = []
        for survey in self._surveys:
            cone = self._boltzmann.get_projections()(survey.grid, survey.end)
            with self._logging_errors():
                terms = [self._terms(s, cone, s.values(params)) for s in survey.samples]
            c_ell = survey.grid.spectra(terms)
            if cmb := [i for i, s in enumerate(survey.samples) if s.galaxies is None]:
                own = self._temperature(survey.field)[: c_ell.shape[-1]]
                c_ell[cmb] *= own > 0  # it has no dipole, and ends at `ell_max`
                c_ell[:, cmb] *= own > 0
                c_ell[np.ix_(cmb, cmb)] = own
            state["mode_powers"].append(c_ell[np.triu_indices(len(c_ell))].ravel())


def _read(block: Mapping[str, Any]) -> tuple[list[Redshifts], Any]:
    """The n(z) that a survey's options name, and its `names`."""
    if (convention := block["z_convention"]) is not None:
        options.choice(convention, CONVENTIONS, "z_convention")
    if block["names"] is not None:
        options.sequence(block["names"], "names", "[source_1, source_2]")
    return read_distributions(block["n_of_z"], convention), block["names"]
