"""A binned field, a fiducial spectrum and a survey's covariance. Nothing is simulated."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy.linalg

from qg_likelihood._support import limits, options
from qg_likelihood._support.arrays import Array, Indices
from qg_likelihood.bundle.survey import SurveyBundle, SurveyRecipe
from qg_likelihood.calibration.job import Job
from qg_likelihood.calibration.survey_checks import doubts
from qg_likelihood.errors import InputError
from qg_likelihood.fields import field_from_options
from qg_likelihood.fields.binned import AngularField, BinnedField
from qg_likelihood.fields.binned.bins import MOST_BINS
from qg_likelihood.fields.spectra.table import middle
from qg_likelihood.readers.spectrum import read_numbers, take_table
from qg_likelihood.readers.surveys.covariance import Covariance, read_covariance
from qg_likelihood.readers.surveys.cuts import kept_by
from qg_likelihood.readers.surveys.layout import field_of_file

logger = logging.getLogger("qg_likelihood")


def calibrate_survey(block: dict[str, Any], job: Job) -> SurveyBundle:
    """Make the bundle of a calibration input. Every rank does the same short work."""
    options.check_keys(block, "option", ("field", "spectrum"), ("covariance", "cuts"))
    fiducial = options.mapping(
        block["spectrum"], "spectrum", "{model: table, file: cl.txt}"
    )
    spectrum = options.pop(fiducial, "model", "table" if "file" in fiducial else "gaussian")
    described = _with_numbers(block["field"], job.folder)
    if spectrum == "table":
        table = take_table(fiducial, job.folder)
        if table.rows is None:
            raise InputError("a table needs its file, as in {model: table, file: cl.txt}.")
        described |= {"table": table.rows, "pivot": table.pivot or middle(table.rows)}

    given = read_covariance(block.get("covariance"), job.folder)
    field, given = _field_and_covariance(described, given, block.get("cuts"))
    recipe = SurveyRecipe(
        field=field,
        spectrum=spectrum,
        fiducial={str(k): options.real(v, f"spectrum: {k}") for k, v in fiducial.items()},
        covariance=given.name if given else None,
        realisations=given.realisations if given else None,
    )
    powers = recipe.mode_powers()
    if not powers.any():
        raise InputError(
            f"the spectrum {spectrum} is zero at every wavenumber of the field, from "
            f"{field.wavenumbers.min():.3g} to {field.wavenumbers.max():.3g}. Check its "
            f"units."
        )
    matrix = field.covariance(powers) if given is None else given.matrix
    bundle = SurveyBundle(
        recipe=recipe,
        xi_mean=field.expected_xi(powers),
        xi_cov=matrix,
        xi_cov_root=_root((matrix + matrix.T) / 2, field, given),
        mode_powers=powers,
    )
    for doubt in doubts(bundle, given):
        if job.team.is_root:
            logger.warning("%s", doubt)
    return bundle


def _with_numbers(block: dict[str, Any], folder: Path) -> dict[str, Any]:
    """A field's block, with the content of the files that a ``kernel`` names."""

    def is_file(key: str, value: Any) -> bool:
        named = isinstance(value, str | Path) and str(value).strip("0123456789+-.eE")
        return block["kind"] == "kernel" and key != "kind" and bool(named)

    return {k: read_numbers(v, k, folder) if is_file(k, v) else v for k, v in block.items()}


def _field_and_covariance(
    described: dict[str, Any], given: Covariance | None, cuts: Any
) -> tuple[BinnedField, Covariance | None]:
    """The field, with a file's entries if there is one; and both after the cuts."""
    if given and given.rows:
        whole, rows = field_of_file(described, given.rows)
        given = given.only(rows)
    else:
        whole = field_from_options(described)
    kept = np.flatnonzero(kept_by(cuts, whole))
    limits.check(len(kept), MOST_BINS, "the bins", "Use wider ones, or `cuts`.")
    if given is None:
        return _keeping(whole, kept), None
    if given.size not in (whole.size, len(kept)):
        raise InputError(
            f"{given.name} is for {given.size} bins, but the field has {whole.size}"
            + f", and {len(kept)} after the cuts" * (len(kept) < whole.size)
            + f". They are {_content(whole)}. "
            + "Give one mock in each row. " * (given.mocks is not None)
            + "Check the edges and the tracers; with `cuts` you can leave out what the "
            "survey did not measure."
        )
    if given.realisations and given.realisations < len(kept) + 3:
        raise InputError(
            f"{given.name}: {given.realisations} mocks are too few for {len(kept)} "
            f"bins. Give at least {len(kept) + 3}, or use fewer bins."
        )
    return _keeping(whole, kept), given.only(kept) if given.size == whole.size else given


def _content(field: BinnedField) -> str:
    blocks = [statistic for statistic, *_ in field.bins.blocks()]
    pairs = ", ".join(f"{blocks.count(s)} pair(s) of {s}" for s in dict.fromkeys(blocks))
    return f"{pairs}, each in {field.size // len(blocks)} bins"


def _keeping(field: BinnedField, kept: Indices) -> BinnedField:
    if len(kept) == field.size:
        return field
    if not isinstance(field, AngularField):
        raise InputError(
            f"a field of kind {field.kind} lists its own bins. Leave `cuts` out here, and "
            f"give it to the likelihood."
        )
    return replace(field, listed_bins=field.bins[kept].to_array())


def _root(matrix: Array, field: BinnedField, given: Covariance | None) -> Array:
    """The upper Cholesky factor, if the covariance is positive definite."""
    variances = matrix.diagonal()
    sigma = np.sqrt(np.where(variances > 0, variances, 1.0))
    factor, failed = scipy.linalg.lapack.dpotrf(matrix / np.outer(sigma, sigma))
    # Rounding can lift the last pivots of a singular matrix, but not its least eigenvalue.
    if not failed and scipy.linalg.lapack.dpocon(factor, 1.0)[0] > 1e-13:
        return factor * sigma
    where = field.bins.describe(failed - 1 if failed else int(factor.diagonal().argmin()))
    if given:
        raise InputError(
            f"{given.name} is not positive definite: it leaves no variance for {where}. "
            f"Write it with all its digits, estimate it from more mocks, or use fewer bins."
        )
    raise InputError(
        f"the spectrum has too few modes with power to fill the bins: the earlier ones "
        f"determine {where}. Add noise to the field, or use fewer bins."
    )
