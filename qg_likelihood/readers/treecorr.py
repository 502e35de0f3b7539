"""What TreeCorr's columns say of its estimator, and whether that is the field's."""

import logging
from dataclasses import dataclass
from typing import Self

import numpy as np

from qg_likelihood._support.arrays import Array, Flags
from qg_likelihood.errors import InputError
from qg_likelihood.fields import LagField, PeriodicField, SightlinesField
from qg_likelihood.readers.table import Table

logger = logging.getLogger("qg_likelihood")

_DIGITS = 6e-5  # TreeCorr prints five
_OTHERWISE = (
    "Or measure mocks in the same way, for `calibrate --mocks`. Averages over annuli or "
    "shells need a binned field: kind angular, radial or kernel."
)


@dataclass(frozen=True)
class Pairs:
    """A table in which each lag is a mean over pairs. Its first row is `first_lag`."""

    table: Table
    first_lag: int

    @classmethod
    def of(cls, table: Table, first_lag: int) -> Self | None:
        """None, unless the table has TreeCorr's columns."""
        return cls(table, first_lag) if {"weight", "npairs"} <= set(table.names) else None

    def factors(self, field: LagField) -> Array | float:
        """What turns each lag into the field's own estimator, if anything can."""
        if isinstance(field, PeriodicField):
            self._check_on_lags(field)
            self._check_wrapped(field)
        elif isinstance(field, SightlinesField):
            self._check_on_lags(field)
            self._check_weights(field)
            logger.info(
                "%s: rescaling each lag from its pairs to the good pixels.%s",
                self.table.source,
                " The means must have been subtracted first." * field.remove_mean,
            )
            return field.pair_counts / field.pair_counts[0]
        return 1.0

    def _column(self, name: str, field: LagField) -> Array:
        values = self.table.numbers([self.table.names.index(name)])[:, 0]
        return values[: field.n_lags - self.first_lag]

    def _first(self, wrong: Flags) -> tuple[int, str]:
        row = int(np.argmax(wrong))
        return row, f"{self.table.place(row)}: lag {row + self.first_lag}"

    def _check_on_lags(self, field: LagField) -> None:
        if "meanr" not in self.table.names:
            return
        mean, lags = self._column("meanr", field), field.separations[self.first_lag :]
        if (wrong := np.abs(mean - lags) > 0.02 * field.step + 0.005 * lags).any():
            row, place = self._first(wrong)
            raise InputError(
                f"{place} has pairs at a mean separation of {mean[row]:g}, but the "
                f"bundle's field has only those at {lags[row]:g}, along an axis. Use "
                f"`measure`. {_OTHERWISE}"
            )

    def _check_wrapped(self, field: PeriodicField) -> None:
        """Round a periodic field, every point begins a pair at every lag."""
        pairs, weight = self._column("npairs", field), self._column("weight", field)
        points = field.n_grid**field.dims
        expected = points * np.maximum(1, np.rint(pairs[-1:] / points))
        wrong = ~np.isclose(pairs, expected, _DIGITS, 0)
        if (wrong := wrong | ~np.isclose(weight, weight[:1], 2 * _DIGITS, 0)).any():
            row, place = self._first(wrong)
            raise InputError(
                f"{place} has {pairs[row]:g} pairs with a weight of {weight[row]:g}, but a "
                f"periodic field of {points} points has the same multiple of that at every "
                f"lag. Wrap round (metric Periodic, without weights), or use `measure "
                f"--periodic`; if the field does not wrap, it is of kind sightlines."
            )

    def _check_weights(self, field: SightlinesField) -> None:
        given, own = self._column("weight", field), field.pair_counts[self.first_lag :]
        if field.is_weighted and own.any():  # whose unit does not matter
            own = own * given.sum() / own.sum()
        if (wrong := ~np.isclose(given, own, _DIGITS * (1 + field.is_weighted), 0)).any():
            row, place = self._first(wrong)
            raise InputError(
                f"{place} has a weight of {given[row]:g}, but the bundle's field has "
                f"{own[row]:g} pairs there. Describe the same pixels and weights in the "
                f"calibration input. {_OTHERWISE}"
            )
