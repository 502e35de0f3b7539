"""Bundles through a run's own theory: at one point of it, or over its prior."""

import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
from cobaya.log import LoggedError, NoLogging

from qg_likelihood._support import options
from qg_likelihood._support.arrays import Array
from qg_likelihood._support.files import PathLike, find, first_bytes
from qg_likelihood.bundle import Bundle, RangeBundle
from qg_likelihood.bundle.recipe import SpectrumRecipe
from qg_likelihood.bundle.survey import SurveyBundle, SurveyRecipe
from qg_likelihood.calibration import Input, lags, read_input, require_lags
from qg_likelihood.calibration.job import Job
from qg_likelihood.calibration.simulated import share_out, simulate_rows
from qg_likelihood.cobaya_plugin.inputs import blocks_of
from qg_likelihood.cobaya_plugin.theory import XiTheory
from qg_likelihood.diagnostics.run import Run, choose_likelihood, naming_run, read_run
from qg_likelihood.diagnostics.submodel import build_model, submodel
from qg_likelihood.diagnostics.theory import checked_result, inverse_of
from qg_likelihood.diagnostics.trials import NO_SIMULATOR, draw_from_prior
from qg_likelihood.errors import InputError, logger, naming
from qg_likelihood.fields import SpectralField
from qg_likelihood.fields.binned import BinnedField
from qg_likelihood.forms.base import powers_give
from qg_likelihood.forms.quasi_gaussian import at_fiducial
from qg_likelihood.maths.range_fit import best_fit
from qg_likelihood.readers.spectrum import TableBlock
from qg_likelihood.readers.surveys.layout import field_and_covariance

_BY_THEORY = 20_000  # simulations, unless the input says


def calibrate_at(
    run_source: PathLike,
    source: PathLike,
    job: Job,
    *,
    likelihood: str | None = None,
    params: Mapping[str, float] | None = None,
    bounds: Mapping[str, Sequence[float]] | None = None,
) -> Bundle:
    """Calibrate with a run's theory as the fiducial: at its ``ref`` values, or `params`.

    `source` is a calibration input, whose own ``spectrum`` is replaced, or an earlier
    bundle. The run's bundle and data need not exist yet. `bounds` add to the ``range``.
    """
    is_bundle = first_bytes(find(source, "calibration input")).startswith(b"PK\x03\x04")
    earlier = Bundle.load(source) if is_bundle or Path(source).suffix == ".npz" else None
    given = _input_of(earlier, Path(source)) if earlier else read_input(source)
    given = given.with_range(bounds or {})
    run_name, info = read_run(run_source)
    path = Path(run_name)
    with naming_run(run_name):
        theory = _TheoryAtPoint(info, likelihood, params or {})
    with given.naming():
        field = _field_of(given, with_table=theory.may_scale_table)
    with naming_run(run_name):
        powers = theory.mode_powers(field)
    if job.team.is_root:
        logger.info("The fiducial is the theory of %s at %s.", path.name, theory.describe())

    if (spectrum := theory.as_spectrum()) is not None:  # it keeps its parameters
        table = _table_of(given).to_options() if spectrum["model"] == "table" else {}
        bundle = given.changed(spectrum=table | spectrum).calibrate(job)
    elif isinstance(field, BinnedField):
        rows = TableBlock(file=_as_rows(field, powers), pivot=_table_of(given).pivot)
        bundle = given.changed(spectrum=rows.to_options()).calibrate(job)
    else:
        label = {"model": f"that of {path.name}", **theory.point}  # only for the record
        with given.naming():
            if given.block.get("range") is not None:
                raise InputError(
                    "a `range` varies the parameters of XiTheory's spectra. For another "
                    "theory, leave it out and add --over RUN.yaml."
                )
            recipe = SpectrumRecipe.from_options(given.block | {"spectrum": label})
            bundle = lags.calibrate_fiducial(recipe, powers, job)
    if isinstance(earlier, SurveyBundle):  # the matrix has come without its file's name
        named = replace(bundle.recipe, covariance=earlier.recipe.covariance)  # type: ignore[call-arg]
        bundle = replace(bundle, recipe=named)
    return bundle


class _TheoryAtPoint:
    """The theory behind one `QGLikelihood` of a Cobaya input, at one point."""

    def __init__(
        self, info: dict[str, Any], name: str | None, changes: Mapping[str, float]
    ) -> None:
        self._info, self._name = info, choose_likelihood(info, name)[0]
        params = self._info.get("params") or {}
        free = [
            key
            for key, block in params.items()
            if "prior" in block or isinstance(block.get("value"), Real)
        ]
        for key, value in changes.items():
            block = params[options.choice(key, free, "sampled or fixed parameter")]
            block["ref" if "prior" in block else "value"] = value
        #: Whether the theory may take its spectrum from the table of the bundle.
        self.may_scale_table = bool(blocks_of(self._info, "theory", "XiTheory"))
        self.point: dict[str, float] = {}

    def mode_powers(self, field: SpectralField) -> Array:
        """The theory's spectrum for this field. A theory of ξ alone has its ξ inverted."""
        try:
            powers = self._evaluate("mode_powers", field, len(field.wavenumbers))
        except LoggedError as error:
            if "Requirement mode_powers" not in str(error):
                raise
            if (complete := field.invertible()) is None:
                raise InputError(
                    f"the theory has no get_mode_powers(field), and the {field.entries} of "
                    f"a field of kind {field.kind} do not determine a spectrum. Add that "
                    f"method, or leave --at out and give the input a `spectrum`."
                ) from None
            xi = self._evaluate("xi", complete, complete.size)
            powers = inverse_of(complete)(xi)
            if not powers_give(complete, powers, xi):
                raise InputError(
                    f"at {self.describe()}, no spectrum of this field has the theory's xi. "
                    f"Give the theory get_mode_powers(field), or calibrate with --mocks."
                ) from None
        if not (powers.any() and field.usable(powers)):
            raise InputError(
                f"at {self.describe()}, no field can have the theory's spectrum: it is "
                f"negative, zero or not finite. Choose another point with --params."
            )
        return powers

    def _evaluate(self, product: str, field: SpectralField, size: int) -> Array:
        request = {product: {"field": field}}
        info = submodel(self._info, self._name, request)
        model = self._model = build_model(info, self._name, request)
        prior = model.prior
        self.point = {
            name: _centre(ref, pdf)
            for name, ref, pdf in zip(prior.params, prior.ref_pdf, prior.pdf, strict=True)
        }
        if model.logposterior(self.point).logpost == -np.inf:
            raise InputError(
                f"{self.describe()} is outside the prior, or the theory rejects it. Change "
                f"`ref`, or choose another point with --params."
            )
        result = getattr(model.provider, f"get_{product}")(field)
        return checked_result(result, f"get_{product}", size)

    def describe(self) -> str:
        """The point, as ``A=1.2 k0=0.9``."""
        return " ".join(f"{k}={v:.6g}" for k, v in self.point.items()) or "its fixed values"

    def as_spectrum(self) -> dict[str, Any] | None:
        """The ``spectrum`` block that is this theory, if a calibration input has one."""
        for theory in self._model.theory.values():
            if type(theory) is XiTheory and not getattr(theory, "python_path", None):
                name = theory.spectrum
                if isinstance(name, str) and not name.lstrip().startswith("{"):
                    values = theory.current_state["params"]
                    return {"model": name, **{k: float(v) for k, v in values.items()}}
        return None


def _centre(ref: Any, prior: Any) -> float:
    """A parameter's ``ref``, or the median of that distribution, or else of its prior."""
    if not isinstance(ref, Real):
        return float(ref.median())
    return float(prior.median() if math.isnan(ref) else ref)


def _input_of(bundle: Bundle, path: Path) -> Input:
    """The input that makes this bundle again."""
    recipe = bundle.recipe
    if isinstance(recipe, SpectrumRecipe):
        return Input(type(bundle.field), recipe.to_options(), path)
    if not isinstance(recipe, SurveyRecipe):
        raise InputError(
            f"{path} was made from mocks or over a range. Give a calibration input instead."
        )
    field = recipe.field.to_options()
    table = {"file": field.pop("table", None), "pivot": field.pop("pivot", None)}
    block = {"field": field, "spectrum": table}
    if recipe.covariance:
        block["covariance"] = {"file": bundle.xi_cov, "realisations": recipe.realisations}
    return Input(type(bundle.field), block, path)


def _table_of(given: Input) -> TableBlock:
    """What the input says of a table of its own."""
    spectrum = given.block.get("spectrum")
    return TableBlock.take(dict(spectrum) if isinstance(spectrum, Mapping) else {})


def _field_of(given: Input, *, with_table: bool) -> SpectralField:
    """The field of an input, which need have no spectrum."""
    if not issubclass(given.kind, BinnedField):
        return SpectrumRecipe.from_options(given.block | {"spectrum": {}}).field.spectral()
    with NoLogging(logging.WARNING):  # the calibration will say the same
        table = _table_of(given).read(given.folder) if with_table else None
        return field_and_covariance(given.block, given.folder, table)[0]


def _as_rows(field: BinnedField, powers: Array) -> Array:
    """The table of a spectrum: the wavenumber, and then each pair of tracers."""
    by_pair = powers.reshape(math.comb(field.n_tracers + 1, 2), -1)
    k, first = np.unique(field.wavenumbers[: by_pair.shape[1]], return_index=True)
    return np.column_stack([k, by_pair[:, first].T])


def calibrate_over(
    run_source: Any,
    source: PathLike | None,
    job: Job,
    *,
    likelihood: str | None = None,
    count: int | None = None,
    bounds: Mapping[str, Sequence[float]] | None = None,
    fiducial: Bundle | None = None,
) -> RangeBundle:
    """Simulate across a run's prior, or across `bounds` for the parameters in them.

    The field and the fiducial come from the calibration input `source`, in which case the
    run's bundle and data need not exist yet. Without one, they are those of the bundle
    `fiducial`, or else of the run's.
    """
    seed = 0
    if source is not None:
        given = read_input(source)
        with given.naming():
            require_lags(given.kind, "--over")
        fiducial = given.changed(range=None).calibrate(job)
    if fiducial is not None and isinstance(recipe := fiducial.recipe, SpectrumRecipe):
        count, seed = count or lags.simulations_for(recipe.realisations), recipe.seed
    run = Run(run_source, likelihood, job.team, bundle=fiducial, whole=True, bounds=bounds)
    with naming(run.source):
        require_lags(type(run.field), "--over")
        fiducial, count = at_fiducial(run.bundle), count or _BY_THEORY
        lags.check_size(count, run.field.n_free)
    rng = np.random.default_rng([seed, 2])
    size = min(count, lags.N_THEORIES)
    points, _, theories = draw_from_prior(run, size, rng, spread=lags.towards_edges)
    which = share_out(count, size)
    if run.theory.has_simulator:
        with job.bar(len(job.team.share(count))) as bar:
            xi = run.simulate_by_theory(points[which], rng, bar.update)
    elif theories.has_powers:
        field, powers = run.field.spectral(), theories.mode_powers
        if not (usable := field.usable(powers)).all():
            raise InputError(
                f"{run.source}: at {run.describe(points[np.argmin(usable)])} the spectrum "
                f"is negative, zero or not finite. Narrow the prior, or give --range."
            )
        xi = simulate_rows(field, powers, count, [seed, 1], job)
    else:
        raise InputError(f"{run.source}: a range is simulated, and {NO_SIMULATOR}")
    with naming(run.source):
        suite = lags.as_suite(theories.xi, which, xi, run.field.n_free)
    spanned = dict(zip(run.names, run.bounds().T.tolist(), strict=True))
    origin = f"at {size} points of a run's prior"
    return lags.with_range(fiducial, suite, best_fit(suite), spanned, origin)
