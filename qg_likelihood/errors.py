"""How input is objected to: the exceptions, and the log for warnings and notes."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

logger = logging.getLogger("qg_likelihood")


class InputError(ValueError):
    """Bad input. The message names the place and the remedy."""


class BoundsError(InputError):
    """A vector that is not a correlation function: a lag lies outside its bounds.

    Attributes
    ----------
    lag : int
        The first lag outside its bounds.
    interval : (float, float)
        The open interval that the earlier lags allow for ξ at that lag.
    """

    lag: int
    interval: tuple[float, float]


@contextmanager
def naming(place: object) -> Iterator[None]:
    """Put `place` before the message of any `InputError` that is raised inside."""
    try:
        yield
    except InputError as error:
        error.args = (f"{place}: {error}",)
        raise
