"""From a calibration input to a bundle. Each family of fields has its own method."""

from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

from qg_likelihood._support import options
from qg_likelihood._support.files import PathLike, find
from qg_likelihood._support.ranks import Team
from qg_likelihood.bundle import Bundle
from qg_likelihood.calibration.job import Job
from qg_likelihood.calibration.lags import calibrate_lags
from qg_likelihood.calibration.survey import calibrate_survey
from qg_likelihood.errors import InputError, naming
from qg_likelihood.fields import Field, LagField, field_class


def calibrate(
    source: Mapping[str, Any] | PathLike,
    *,
    progress: bool = False,
    comm: Any = None,
    test_maps: bool = True,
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
    test_maps
        Whether to test a masked field's model on simulated maps, which takes seconds.

    Returns
    -------
    Bundle

    Raises
    ------
    InputError
        If the input is malformed, or the spectrum is too steep for ``n_lags``.
    """
    return read_input(source).calibrate(Job(Team(comm), progress, test_maps=test_maps))


@dataclass(frozen=True)
class Input:
    """A calibration input with its field's files read, and its own file if it has one."""

    kind: type[Field]
    block: dict[str, Any]
    path: Path | None = None

    @property
    def folder(self) -> Path:
        """Where the files that it names are looked for first."""
        return self.path.parent if self.path else Path()

    def naming(self) -> AbstractContextManager[None]:
        """Put its file before the message of any `InputError`."""
        return naming(self.path) if self.path else nullcontext()

    def changed(self, **entries: Any) -> Self:
        """The same input with these entries in place of its own."""
        return replace(self, block=self.block | entries)

    def with_range(self, bounds: Mapping[str, Sequence[float]]) -> Self:
        """The same input with these parameters added to its ``range``."""
        if not bounds:
            return self
        with self.naming():
            require_lags(self.kind, "--range")
            own = options.mapping(self.block.get("range") or {}, "range", "{A: [0.3, 3]}")
        return self.changed(range=own | dict(bounds))

    def calibrate(self, job: Job) -> Bundle:
        """The bundle, by the method of the field's family."""
        method = calibrate_lags if issubclass(self.kind, LagField) else calibrate_survey
        with self.naming():
            return method(self.block, replace(job, folder=self.folder))


def read_input(source: Mapping[str, Any] | PathLike) -> Input:
    """Open a calibration input: a YAML file, or its content."""
    path = None if isinstance(source, Mapping) else find(source, "calibration input")
    content = options.read_yaml(path) if path else source
    with naming(path) if path else nullcontext():
        block = options.mapping(content, "the input", "yaml/calibrate_toy.yaml")
        given = options.pop(block, "field", None)
        kind, _ = field_class(given)
        field = kind.with_files_read(dict(given), path.parent if path else Path())
    return Input(kind, {"field": field, **block}, path)


def require_lags(kind: type[Field], flag: str) -> None:
    """Refuse a flag that makes a range, unless the field has even lags."""
    if not issubclass(kind, LagField):
        raise InputError(
            f"a field of kind {kind.kind} follows the theory without a range; leave {flag} "
            f"out."
        )
