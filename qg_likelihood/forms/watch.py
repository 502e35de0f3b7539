"""Noticing that a chain has gone where its form cannot be trusted."""

import logging

from qg_likelihood._support.arrays import Array
from qg_likelihood.forms.base import Form, beyond

#: How many calls to let pass before a look. Counting down from the second never ends.
BURN_IN, NEVER = 100, -1
_WINDOW, _LONGEST_STRIDE = 24, 1024
_LEAST_SHARE = 0.25  # a chain proposes points further out than those that it keeps


class Watch:
    """Looks at a few of a chain's theories, and warns once if many are too far away.

    The looks get ever rarer, so that they cost next to nothing.
    """

    def __init__(self, form: Form, log: logging.Logger) -> None:
        self._form, self._log = form, log
        self._stride, self._seen = 16, list[str | None]()

    def look(self, theory: Array) -> int:
        """Take in a theory that the form accepted. Returns the calls until the next."""
        distances = self._form.distances(theory)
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
                beyond(far[-1]),
            )
            return NEVER
        self._stride, self._seen = min(4 * self._stride, _LONGEST_STRIDE), []
        return self._stride
