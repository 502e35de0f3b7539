"""Where a form can be trusted, and whether a posterior or a chain stays there.

A form that borrows its scatter from the bundle's fiducial, or from its range, is right only
for theories near enough. `Form.distances` says how near a theory is.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from qg_likelihood._support.arrays import Array

#: A little beyond this distance from its fiducial, a form loses coverage on some fields.
#: benchmarks/recalibration.py measures it.
MAX_DISTANCE = 0.3
#: The steps of a chain before the first is inspected, which it takes to leave its start.
BURN_IN = 100
#: A count of steps that never runs out, as it is counted down.
NEVER = -1
#: So many inspected steps are judged together. They give a share to within 0.1.
_WINDOW = 24
#: The steps between inspections grow from the first of these to the second.
_SHORTEST_STRIDE, _LONGEST_STRIDE = 16, 1024
#: A chain proposes points further out than those that it keeps, so a smaller share of
#: distant proposals says nothing of the posterior.
_LEAST_SHARE = 0.25
#: Where a theory is, whose `Distance` of this name is too far.
_WHEREABOUTS = {
    "range": "outside the bundle's range",
    "last_lag": "at spectra too steep for so few lags",
}


class Distance(NamedTuple):
    """How far a theory is from the bundle in some respect, and how far does no harm.

    Up to this `share` of a posterior may lie beyond the limit.
    """

    value: float
    limit: float = MAX_DISTANCE
    share: float = 0.5

    @property
    def too_far(self) -> bool:
        """Whether it is beyond the limit."""
        return self.value > self.limit


#: `Form.distances`: from a theory's ξ to its distance in each respect.
Distances = Callable[[Array], dict[str, Distance]]


@dataclass(frozen=True)
class Validity:
    """The best fit's `distances`, and the `shares` of the posterior beyond each limit.

    There are no shares if the posterior is not known.
    """

    distances: dict[str, Distance]
    shares: dict[str, float]

    @classmethod
    def of(cls, distances: Distances, best: Array, sample: Array | None) -> Self:
        """From the theory's ξ at the best fit, and at rows that follow the posterior."""
        at_best = distances(best)
        if sample is None:
            return cls(at_best, {})
        around = [distances(xi) for xi in sample]
        shares = {k: float(np.mean([one[k].too_far for one in around])) for k in at_best}
        return cls(at_best, shares)

    @property
    def too_far(self) -> bool:
        """Whether the best fit is beyond a limit, or too much of the posterior is."""
        return any(
            distance.too_far or self.shares.get(name, 0) > distance.share
            for name, distance in self.distances.items()
        )


class ChainMonitor:
    """Inspects a few of a chain's theories, and warns once if many are too far away.

    The inspections get ever rarer, so that they cost next to nothing.
    """

    def __init__(self, distances: Distances, log: logging.Logger) -> None:
        self._distances, self._log = distances, log
        self._stride, self._seen = _SHORTEST_STRIDE, list[str | None]()

    def inspect(self, theory: Array) -> int:
        """Take in a theory that the form accepted. Returns the steps until the next."""
        distances = self._distances(theory)
        far = [name for name, distance in distances.items() if distance.too_far]
        self._seen.append(far[0] if far else None)
        if len(self._seen) < _WINDOW:
            return self._stride if distances else NEVER
        share = max(_LEAST_SHARE, min(distance.share for distance in distances.values()))
        if len(far := [name for name in self._seen if name]) > _WINDOW * share:
            self._log.warning(
                "%.0f%% of the recent steps are %s, where the error bars cannot be "
                "trusted. Unless this is still burn-in, run `qg-likelihood check` on this "
                "input. It says whether the posterior is there too, and what to change.",
                100 * len(far) / _WINDOW,
                _WHEREABOUTS.get(far[-1], f"far from the bundle's fiducial in {far[-1]}"),
            )
            return NEVER
        self._stride, self._seen = min(4 * self._stride, _LONGEST_STRIDE), []
        return self._stride
