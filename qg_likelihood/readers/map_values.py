"""Values in a HEALPix map that are no measurement: marks, and zeros for no data."""

from dataclasses import replace

import numpy as np

from qg_likelihood._support.arrays import Array, Flags
from qg_likelihood.fields.binned.sky_map import SkyMap
from qg_likelihood.readers.bad_values import looks_marked

#: UNSEEN is -1.6e30, and a change of unit leaves it far above this.
_HUGE = 1e15
#: Clustering empties small cells. But one of 16 pixels or more, where so many objects are
#: expected, stays empty only if its density is a few percent of the mean.
_SURELY_SOME = 100


def marks_in_map(values: Array) -> Flags:
    """Marks that stand far from all else: a rescaled UNSEEN, or one such as -9999."""
    marked = np.zeros(values.shape, bool)
    known = np.isfinite(values) & (values != 0)
    if (huge := known & (np.abs(values) > _HUGE)).any():
        sizes = np.unique(np.abs(values[known]))
        marked = huge & (np.abs(values) > 1e9 * sizes[(len(sizes) - 1) // 2])
    rest = values[known & ~marked]
    while len(rest):
        # A pixel may well count 99 objects, and a mask may be 99% throughout.
        ends = [end for end in (rest.min(), rest.max()) if looks_marked(end) and end != 99]
        others = rest[~np.isin(rest, ends)]
        if not ends or not len(others):
            break
        low, high = min(others.min(), 0), max(others.max(), 0)
        if not (apart := [e for e in ends if (e < 2 * low or e > 2 * high)]):
            break
        marked |= np.isin(values, apart)
        rest = rest[~np.isin(rest, apart)]
    return marked


def zeros_are_marks(values: Array) -> bool:
    """Whether a map of both signs is exactly 0 far more often than any other value."""
    seen = values.any(axis=0)
    if seen.all() or not values.min() < 0 < values.max():
        return False
    commonest = np.unique(values[0, values[0] != 0], return_counts=True)[1].max(initial=0)
    whole = not (values % 1).any()  # such as a difference of sparse counts
    return not whole and bool(np.sum(~seen) > 3 * commonest + 10)


def empty_share(sky: SkyMap, weights: Array) -> float:
    """The share of the weight in cells that are all 0, and too large for that to be chance.

    Whole numbers count objects. Otherwise each pixel that is not 0 counts as one.
    """
    seen = np.asarray(sky.values.any(axis=0))
    if seen.all() or not seen.any():
        return 0.0
    objects = np.where(seen, 1.0 if (sky.values % 1).any() else np.abs(sky.values[0]), 0)
    cells, share = [replace(sky, values=row[None]) for row in (objects, weights)], 0.0
    for nside in sky.nside >> np.arange(2, (sky.nside & -sky.nside).bit_length()):
        cells = [each.binned(nside) for each in cells]
        found, area = (each.values[0] for each in cells)
        expected = area * objects.sum() / area.sum()
        empty = (expected > _SURELY_SOME) & (found == 0)
        share = max(share, area[empty].sum() / area.sum())
    return share
