"""Calibrate a field of even lags."""

from typing import Any

from qg_likelihood.bundle import Bundle, FiducialBundle
from qg_likelihood.bundle.recipe import SpectrumRecipe
from qg_likelihood.calibration.exact import calibrate_exactly
from qg_likelihood.calibration.job import Job
from qg_likelihood.calibration.ranges import over_bounds, read_bounds
from qg_likelihood.calibration.simulated import calibrate_by_simulation
from qg_likelihood.fields.periodic import PeriodicField


def calibrate_lags(block: dict[str, Any], job: Job) -> Bundle:
    """The bundle that a calibration input describes."""
    recipe = SpectrumRecipe.from_options(block)
    if block.get("range") is None:
        return calibrate_fiducial(recipe, job)
    bounds = read_bounds(block["range"], recipe)
    return over_bounds(calibrate_fiducial(recipe, job), recipe, bounds, job)


def calibrate_fiducial(recipe: SpectrumRecipe, job: Job) -> FiducialBundle:
    """The scatter at the fiducial: from independent modes if there are any."""
    if isinstance(recipe.field, PeriodicField):
        return calibrate_exactly(recipe, recipe.field, job)
    return calibrate_by_simulation(recipe, job)
