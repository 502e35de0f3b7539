"""Find the distribution of ξ at a fiducial, and make a bundle of it."""

from collections.abc import Mapping
from typing import Any

from qg_likelihood import options
from qg_likelihood.bundle import Bundle
from qg_likelihood.calibration.direct import calibrate_directly
from qg_likelihood.calibration.tilted import calibrate_by_tilting
from qg_likelihood.errors import naming
from qg_likelihood.files import PathLike, find
from qg_likelihood.parallel import Team
from qg_likelihood.recipe import Recipe


def calibrate(
    source: Mapping[str, Any] | PathLike, *, progress: bool = False, comm: Any = None
) -> Bundle:
    """Make a bundle from a calibration input: a YAML file, or its content.

    Given an mpi4py communicator `comm`, its ranks share the work. All must make the call,
    and all get the bundle.

    Raises
    ------
    InputError
        If the input is malformed, or the spectrum is too steep for ``n_lags``.
    """
    team = Team(comm)
    if isinstance(source, Mapping):
        return _calibrate(source, team, progress)
    path = find(source, "calibration input")
    content = options.read_yaml(path)
    with naming(path):
        return _calibrate(content, team, progress)


def _calibrate(content: Any, team: Team, progress: bool) -> Bundle:
    recipe = Recipe.from_options(content)
    method = calibrate_directly if recipe.field.modes is None else calibrate_by_tilting
    return method(recipe, team, progress and team.leads)
