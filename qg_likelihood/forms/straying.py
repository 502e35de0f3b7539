"""Noticing that a chain has gone where its form cannot be trusted."""

import logging

from qg_likelihood._support.arrays import Array
from qg_likelihood.forms.base import Form

_FIRST, _WINDOW, _LONGEST_STRIDE = 100, 24, 512


class Watch:
    """Looks at a few of a chain's theories, and warns once if most are too far away.

    Call `look` once the number of calls reaches `due`.
    The first calls are burn-in, and the
    looks get ever rarer, so that they cost next to nothing.
    """

    def __init__(self, form: Form, log: logging.Logger) -> None:
        self._form, self._log = form, log
        self._stride, self._seen = 16, list[str | None]()
        self.due: float = _FIRST

    def look(self, theory: Array) -> None:
        """Take in one theory that the form accepted."""
        distances = self._form.distances(theory)
        far = [name for name, distance in distances.items() if distance.too_far]
        self._seen.append(far[0] if far else None)
        self.due += self._stride if distances else float("inf")
        if len(self._seen) < _WINDOW:
            return
        if len(far := [name for name in self._seen if name]) > _WINDOW / 2:
            self.due = float("inf")
            where = f"far from the bundle's fiducial in {far[-1]}"
            self._log.warning(
                "%.0f%% of the recent steps are %s, where the error bars cannot be "
                "trusted. Unless this is still burn-in, run `qg-likelihood check` on this "
                "input, which says what to change.",
                100 * len(far) / _WINDOW,
                "outside the bundle's range" if far[-1] == "range" else where,
            )
        self._stride, self._seen = min(2 * self._stride, _LONGEST_STRIDE), []
