"""From the time of each row to its pixel on an even grid."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from qg_likelihood._support import limits
from qg_likelihood._support.arrays import Array, Indices
from qg_likelihood.errors import InputError

#: How far from its pixel a time may lie, in pixels. It allows for rounding and for jitter.
TOLERANCE = 0.15
#: The share by which a separation may be off beyond that. It allows for a clock that
#: drifts, as barycentric times do by v/c, and for any phase after a gap of 35 pixels.
DRIFT = 0.01
# Over a smaller ratio of the last time to the first, ln t is only one more slow drift.
_LEAST_LOG_RANGE = 1.001


class UnevenError(InputError):
    """Times that lie on no even grid. `row` is where that shows."""

    def __init__(self, row: int, problem: str) -> None:
        super().__init__(problem)
        self.row = int(row)


@dataclass(frozen=True)
class TimeGrid:
    """The pixel of each row, from 0 for the earliest, and the size of a pixel.

    `scatter` is the largest distance of a time from its pixel, in pixels.
    """

    pixels: Indices
    spacing: float
    scatter: float = 0.0
    in_log: bool = False

    @property
    def size(self) -> int:
        """The pixels from the first to the last, gaps included."""
        return int(self.pixels.max()) + 1

    def average(self, values: Array, sigma: Array) -> tuple[Array, Array]:
        """For each column, the mean of its n values in each pixel, and √Σσ² / n.

        These are NaN and 0 in a pixel without a value.
        """
        known = ~np.isnan(values)
        totals = np.zeros((3, self.size, values.shape[1]))
        parts = known, np.where(known, values, 0.0), np.where(known, sigma, 0.0) ** 2
        for total, part in zip(totals, parts, strict=True):
            np.add.at(total, self.pixels, part)
        count, sums, variances = totals
        means = sums / np.where(count, count, np.nan)
        return means.T, (np.sqrt(variances) / np.maximum(count, 1)).T


def bin_times(times: Array, width: float) -> TimeGrid:
    """Bins of this `width` for finite times in any order.

    They start just before the first time, unless a part of the cycle that is clearly
    emptier can take the edges: bins of a day then split no night.
    """
    position = (times - times.min()) / width
    if not position.max() < limits.VALUES // 4:
        raise InputError(f"the times span {position.max():.3g} bins; use wider ones.")
    phases = np.sort(position % 1)
    empty = np.diff(phases, append=1)
    widest = int(np.argmax(empty)) if empty.max() > empty[-1] + 0.1 else -1
    pixels = np.floor(position - phases[widest] - empty[widest] / 2).astype(np.intp)
    return TimeGrid(pixels - pixels.min(), width)


def find_grid(times: Array, *, may_be_log: bool = False) -> TimeGrid:
    """The grid of finite times in any order. It is in ln t if that fits them far better."""
    order = np.argsort(times, kind="stable")
    ordered = times[order]
    with np.errstate(all="ignore"):
        if len(repeats := np.flatnonzero(np.diff(ordered) == 0)):
            raise UnevenError(int(order[repeats + 1].min()), "this time occurs twice")
        logs, may_be_log = None, may_be_log and len(times) > 3
        if may_be_log and ordered[-1] > _LEAST_LOG_RANGE * ordered[0] > 0:
            with suppress(UnevenError):
                logs = _on_grid(np.log(ordered), order, in_log=True)
        if logs is None:
            return _on_grid(ordered, order)
        with suppress(UnevenError):
            if (plain := _on_grid(ordered, order)).scatter <= 3 * logs.scatter + 1e-6:
                return plain
    return logs


def _on_grid(times: Array, rows: Indices, *, in_log: bool = False) -> TimeGrid:
    """`times` rise, and came from these `rows`."""
    if len(times) < 2:
        return TimeGrid(np.zeros(1, np.intp), 1.0)
    steps = np.diff(times)
    cadence, error = _cadence(steps)
    jumps = np.rint(steps / cadence)
    allowed = TOLERANCE + jumps * (error + DRIFT)
    off = ~(np.abs(steps / cadence - jumps) <= allowed) | (jumps < 1)
    if off.any():
        # If the first step is the odd one, then show where it gives way to another.
        at = int(np.argmax(np.abs(steps / steps[0] - 1) > TOLERANCE if off[0] else off))
        other = steps[0] if off[0] and at else cadence
        raise UnevenError(
            rows[at + 1], f"the step is {steps[at]:.6g} here, and {other:.6g} elsewhere"
        )
    if jumps.sum() >= limits.VALUES // 4:
        raise UnevenError(
            rows[np.argmax(jumps) + 1], f"{jumps.max():.3g} pixels are missing"
        )
    if (start := _slower_stretch(jumps)) is not None:
        at = start or int(np.argmax(jumps != jumps[0]))
        raise UnevenError(
            rows[at + 1], f"the step changes from {steps[at - 1]:.6g} to {steps[at]:.6g}"
        )

    index = np.append(0, jumps.cumsum())
    slope = (times[-1] - times[0]) / index[-1]
    drift = (times - times[0]) / slope - index
    scatter = float(np.ptp(drift)) / 2
    # No two times may differ in their drift by more than jitter and `DRIFT` explain.
    beyond = np.array([drift, -drift]) - DRIFT * index
    if not np.max(beyond - np.minimum.accumulate(beyond, axis=1)) <= 2 * TOLERANCE:
        raise UnevenError(rows[np.argmax(np.abs(drift))], "the step drifts or changes")
    pixels = np.empty(len(times), np.intp)
    pixels[rows] = index
    return TimeGrid(pixels, _shortest(slope, 2 * scatter / index[-1]), scatter, in_log)


def _cadence(steps: Array) -> tuple[float, float]:
    """The shortest step that is common, and its relative uncertainty."""
    ordered = np.sort(steps)
    alike = np.searchsorted(ordered, 1.3 * ordered, "right") - np.arange(len(ordered))
    first = int(np.argmax(2 * alike >= alike.max()))
    typical = ordered[first + alike[first] // 2]
    single = steps[np.abs(steps - typical) <= 0.3 * typical]
    if not len(single):  # the steps overflow
        return np.nan, 0.0
    return single.mean(), 3 * single.std() / single.mean() / len(single)


def _slower_stretch(jumps: Array) -> int | None:
    """The start of a run of equal gaps that is too long to be chance."""
    starts = np.flatnonzero(np.diff(jumps, prepend=0))
    lengths = np.diff(starts, append=len(jumps))
    suspect = (jumps[starts] > 1) & (lengths > 3)
    for start, length in zip(starts[suspect], lengths[suspect], strict=True):
        elsewhere = (np.sum(jumps == jumps[start]) - length) / (len(jumps) - length)
        if len(jumps) * max(elsewhere, 0.1) ** length < 1e-3:
            return int(start)
    return None


def _shortest(value: float, uncertainty: float) -> float:
    """The fewest digits that a relative uncertainty allows: 0.1, and not 0.0999."""
    rounded = (float(f"{value:.{digits}g}") for digits in range(1, 18))
    return next(r for r in rounded if abs(r / value - 1) <= uncertainty + 1e-9)
