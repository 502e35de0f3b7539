"""From a calibration input to a bundle. Each family of fields has its own method."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from qg_likelihood._support import options
from qg_likelihood._support.files import PathLike, find
from qg_likelihood._support.ranks import Team
from qg_likelihood.bundle import Bundle
from qg_likelihood.calibration.job import Job
from qg_likelihood.calibration.lags import calibrate_lags
from qg_likelihood.calibration.survey import calibrate_survey
from qg_likelihood.errors import naming
from qg_likelihood.fields import Field, LagField, field_class
from qg_likelihood.fields.binned import BinnedField

_METHODS: dict[type, Callable[[dict[str, Any], Job], Bundle]] = {
    LagField: calibrate_lags,
    BinnedField: calibrate_survey,
}


def calibrate(
    source: Mapping[str, Any] | PathLike, *, progress: bool = False, comm: Any = None
) -> Bundle:
    """Make a bundle from a calibration input.

    Parameters
    ----------
    source
        A YAML file, or its content. A file that it names is looked for beside it, and
        then in the working directory.
    progress
        Whether to show a progress bar.
    comm
        An mpi4py communicator, whose ranks then share the work. All must make the call,
        and all get the bundle.

    Returns
    -------
    Bundle

    Raises
    ------
    InputError
        If the input is malformed, or the spectrum is too steep for ``n_lags``.
    """
    if isinstance(source, Mapping):
        return _calibrate(source, Job(Team(comm), progress))
    path = find(source, "calibration input")
    content = options.read_yaml(path)
    with naming(path):
        return _calibrate(content, Job(Team(comm), progress, path.parent))


def read_input(content: Any, folder: Path) -> tuple[type[Field], dict[str, Any]]:
    """The kind of field in a calibration input, and the input with that field's files."""
    block = options.mapping(content, "the input", "yaml/calibrate_toy.yaml")
    given = options.pop(block, "field", None)
    kind, _ = field_class(given)
    return kind, {"field": kind.with_files_read(dict(given), folder), **block}


def _calibrate(content: Any, job: Job) -> Bundle:
    kind, block = read_input(content, job.folder)
    family = next(base for base in kind.__mro__ if base in _METHODS)
    return _METHODS[family](block, job)
