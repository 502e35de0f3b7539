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

#: Masks and non-Gaussian fields move a variance from that of the modes by less than the
#: first factor, as a rule, and hardly ever by the second.
_DOUBTFUL, _WRONG = 3.0, 10.0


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
    field, matrix = _field_and_matrix(described, given, block.get("cuts"))
    recipe = SurveyRecipe(
        field=field,
        spectrum=spectrum,
        fiducial={str(k): options.real(v, f"spectrum: {k}") for k, v in fiducial.items()},
        covariance=given and given.name,
        realisations=given and given.realisations,
    )
    powers = recipe.mode_powers()
    if not powers.any():
        raise InputError(
            f"the spectrum {spectrum} is zero at every wavenumber of the field, from "
            f"{field.wavenumbers.min():.3g} to {field.wavenumbers.max():.3g}. Check its "
            f"units."
        )
    matrix = field.covariance(powers) if matrix is None else matrix
    bundle = SurveyBundle(
        recipe=recipe,
        xi_mean=field.expected_xi(powers),
        xi_cov=matrix,
        xi_cov_root=_root((matrix + matrix.T) / 2, field, given),
        mode_powers=powers,
    )
    if given:
        _compare_with_modes(bundle, given.name, warn=job.team.is_root)
    return bundle


def _with_numbers(block: dict[str, Any], folder: Path) -> dict[str, Any]:
    """A field's block, with the content of the files that a ``kernel`` names."""

    def is_file(key: str, value: Any) -> bool:
        named = isinstance(value, str | Path) and str(value).strip("0123456789+-.eE")
        return block["kind"] == "kernel" and key != "kind" and bool(named)

    return {k: read_numbers(v, k, folder) if is_file(k, v) else v for k, v in block.items()}


def _field_and_matrix(
    described: dict[str, Any], given: Covariance | None, cuts: Any
) -> tuple[BinnedField, Array | None]:
    """The field, with a file's entries if there is one; and both after the cuts."""
    matrix = None if given is None else given.matrix
    if given and given.rows:
        whole, rows = field_of_file(described, given.rows)
        matrix = given.matrix[np.ix_(rows, rows)]
    else:
        whole = field_from_options(described)
    kept = np.flatnonzero(kept_by(cuts, whole))
    limits.check(len(kept), MOST_BINS, "the bins", "Use wider ones, or `cuts`.")
    if given and matrix is not None:
        if len(matrix) not in (whole.size, len(kept)):
            raise InputError(
                f"{given.name} is for {len(matrix)} bins, but the field has {whole.size}"
                + f", and {len(kept)} after the cuts" * (len(kept) < whole.size)
                + f". They are {_content(whole)}. Check the edges and the tracers; with "
                f"`cuts` you can leave out what the survey did not measure."
            )
        matrix = matrix[np.ix_(kept, kept)] if len(matrix) == whole.size else matrix
        if given.realisations and given.realisations < len(kept) + 3:
            raise InputError(
                f"{given.name}: {given.realisations} mocks are too few for {len(kept)} "
                f"bins. Give at least {len(kept) + 3}, or use fewer bins."
            )
    return _keeping(whole, kept), matrix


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
    lost = np.flatnonzero(factor.diagonal() < 1e-6)
    if not failed and not len(lost):
        return factor * sigma
    where = field.bins.describe(failed - 1 if failed else lost[0])
    if given:
        raise InputError(
            f"{given.name} is not positive definite: it leaves no variance for {where}. "
            f"Write it with all its digits, estimate it from more mocks, or use fewer bins."
        )
    raise InputError(
        f"the spectrum has too few modes with power to fill the bins: the earlier ones "
        f"determine {where}. Add noise to the field, or use fewer bins."
    )


def _compare_with_modes(bundle: SurveyBundle, name: str, *, warn: bool) -> None:
    """Judge each statistic and pair by its median bin."""
    ratios, bins = bundle.variance_ratios(), bundle.field.bins
    medians = {
        int(rows[0]): float(np.median(ratios[rows])) for rows in bins.blocks().values()
    }
    row = max(medians, key=lambda row: abs(np.log(medians[row])))
    factor = max(medians[row], 1 / medians[row])
    finding = (
        f"the variance of {bins.describe_block(row)} in {name} is {medians[row]:.3g} times "
        f"that of the field's modes and noise. Check the field's area or volume, its noise "
        f"and its unit, and that the spectrum is the plain power: C_l, and not "
        f"l (l + 1) C_l / 2 pi."
    )
    if factor > _WRONG:
        raise InputError(finding)
    if factor > _DOUBTFUL and warn:
        logger.warning("%s", finding.replace("the", "The", 1))
