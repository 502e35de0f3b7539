"""Whether a posterior stays where its form can be trusted."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from qg_likelihood._support.arrays import Array
from qg_likelihood.forms import Form
from qg_likelihood.forms.base import Distance


@dataclass(frozen=True)
class Reach:
    """The best fit's `distances`, and the `shares` of the posterior beyond each limit.

    There are no shares if the posterior is not known.
    """

    distances: dict[str, Distance]
    shares: dict[str, float]

    @classmethod
    def of(cls, form: Form, best: Array, sample: Array | None) -> Self:
        """From the theory's ξ at the best fit, and at rows that follow the posterior."""
        distances = form.distances(best)
        if sample is None:
            return cls(distances, {})
        around = [form.distances(xi) for xi in sample]
        shares = {k: float(np.mean([one[k].too_far for one in around])) for k in distances}
        return cls(distances, shares)

    @property
    def too_far(self) -> bool:
        """Whether the best fit is beyond a limit, or too much of the posterior is."""
        return any(
            distance.too_far or self.shares.get(name, 0) > distance.share
            for name, distance in self.distances.items()
        )
