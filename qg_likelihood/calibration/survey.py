"""A binned field, a fiducial spectrum and a survey's covariance."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.linalg

from qg_likelihood._support import options
from qg_likelihood._support.arrays import Array
from qg_likelihood.bundle.survey import SurveyBundle, SurveyRecipe
from qg_likelihood.calibration.job import Job
from qg_likelihood.calibration.map_test import against_maps
from qg_likelihood.calibration.survey_checks import warnings_for
from qg_likelihood.errors import InputError, logger
from qg_likelihood.fields.binned import AngularField, BinnedField
from qg_likelihood.fields.binned.scatter import fit_to_covariance
from qg_likelihood.readers.spectrum import TableBlock
from qg_likelihood.readers.surveys.covariance import Covariance
from qg_likelihood.readers.surveys.layout import field_and_covariance


def calibrate_survey(block: dict[str, Any], job: Job) -> SurveyBundle:
    """Make the bundle of a calibration input. Every rank does the same short work."""
    options.check_keys(block, "option", ("field", "spectrum"), ("covariance", "cuts"))
    fiducial = options.mapping(
        block["spectrum"], "spectrum", "{model: table, file: cl.txt}"
    )
    spectrum = options.pop(fiducial, "model", "table" if "file" in fiducial else "gaussian")
    table = TableBlock.take(fiducial).read(job.folder) if spectrum == "table" else None
    if table and table.rows is None:
        raise InputError("a table needs its file, as in {model: table, file: cl.txt}.")
    field, given = field_and_covariance(block, job.folder, table)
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
    field.prepare(powers)
    matrix = field.covariance(powers) if given is None else given.matrix
    symmetric = (matrix + matrix.T) / 2
    root = _root(symmetric, field, given)
    if given:
        recipe = _with_fit(recipe, powers, symmetric)
    if job.test_maps and isinstance(recipe.field, AngularField) and field.has_mask:
        recipe = replace(recipe, tested=against_maps(recipe.field, powers))
    bundle = SurveyBundle(
        recipe=recipe,
        xi_mean=recipe.field.expected_xi(powers),
        xi_cov=matrix,
        xi_cov_root=root,
        mode_powers=powers,
    )
    for warning in warnings_for(bundle, given):
        if job.team.is_root:
            logger.warning("%s", warning)
    return bundle


def _with_fit(recipe: SurveyRecipe, powers: Array, covariance: Array) -> SurveyRecipe:
    """Fit the noise and the area. Unstated noise then enters the mean, and any maps."""
    field, fitted = recipe.field, fit_to_covariance(recipe.field, powers, covariance)
    if isinstance(field, AngularField) and (
        field.has_mask or any(t.remove for t in field.observed)
    ):
        unstated = {
            number: fitted.noise[number]
            for number, tracer in enumerate(field.tracers)
            if not tracer.states_noise
        }
        field = field.with_noise(unstated)
    return replace(recipe, field=field, fitted=fitted)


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
