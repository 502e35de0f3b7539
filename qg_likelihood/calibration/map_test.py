"""A masked field's model against simulated maps, in every combination of its bins.

Take the maps' residuals where the model's covariance is 1. Their mean should vanish, and
their variance be 1 along every axis. A finite number of maps misses that by an amount that
depends on the skewness, so it is found from as many draws of the model itself.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy.linalg

from qg_likelihood._support.arrays import Array, Indices
from qg_likelihood.bundle.survey import MapTest
from qg_likelihood.fields.binned import AngularField
from qg_likelihood.fields.binned.simulated_maps import seconds_per_map, simulate_maps

#: Roughly the time to spend, and the number of maps. The most see a variance that is off by
#: half in any one of a dozen combinations, and the fewest one that is off by a factor of 3.
_SECONDS, _FEWEST, _MOST = 10.0, 50, 500
#: What the model may be off by: in σ for the mean, and in the log for a variance. Each
#: takes about two points from the coverage of a parameter that rests on that combination
#: alone.
_TOLERANCES = np.array([0.3, 0.1, 0.1])
#: The model fails if it is off by so many σ more than that, among so many sets of draws.
_SIGMAS, _SETS = 4, 40
#: Beyond so many pixels, a map's pairs are spread as a catalogue's are.
_FEW_PIXELS = 10


def against_maps(field: AngularField, mode_powers: Array) -> MapTest:
    """Test the bins whose maps can be made in seconds. Those are the wider ones."""
    if not (found := _affordable(field, mode_powers)):
        return MapTest(maps=0, bins=0)
    own, kept, count = found
    rng, cut = np.random.default_rng(0), field.cut(kept)
    xi = simulate_maps(own.cut(kept), np.tile(mode_powers, (count, 1)), rng)
    draws = cut.matched(mode_powers).draw(_SETS * count, rng).reshape(_SETS, count, -1)
    sets = np.vstack([[xi - cut.expected_xi(mode_powers)], draws])
    covariance = cut.covariance(mode_powers)

    def judged(combinations: Array) -> tuple[bool, Array]:
        root = np.linalg.cholesky(combinations @ covariance @ combinations.T)
        whitened = sets @ scipy.linalg.solve_triangular(root, combinations, lower=True).T
        axes = np.linalg.svdvals(whitened - whitened.mean(axis=1, keepdims=True))
        axes = axes[:, : count - 1] ** 2 / (count - 1)
        mean = np.linalg.norm(whitened.mean(axis=1), axis=1)
        figures = np.column_stack(
            [mean, np.log(axes[:, 0]), -np.log(axes[:, -1].clip(1e-300))]
        )
        usual, scatter = figures[1:].mean(axis=0), figures[1:].std(axis=0)
        limits = usual + _SIGMAS * scatter + _TOLERANCES
        return bool(np.all(figures[0] < limits)), np.array([figures[0], usual])

    passed, figures = judged(np.eye(cut.size))
    remedy = None
    if not passed:
        choices = (words for words, rows in _fewer_bins(cut) if judged(rows)[0])
        remedy = next(choices, "Not even one bin does. Check the spectrum and the noise.")
    return MapTest(
        maps=count,
        bins=cut.size,
        mean=figures[:, 0].tolist(),
        highest=np.exp(figures[:, 1]).tolist(),
        lowest=np.exp(-figures[:, 2]).tolist(),
        remedy=remedy,
    )


def _affordable(
    field: AngularField, mode_powers: Array
) -> tuple[AngularField, Indices, int] | None:
    """The field to simulate, which of its bins, and how many maps.

    A map is tried on its own pixels. Otherwise the pixels need only be fine enough for the
    bins, and ever narrower bins are added while time allows.
    """

    def maps_of(own: AngularField) -> int:
        if seconds_per_map(own) * _FEWEST > _SECONDS:
            return 0
        return min(int(_SECONDS / seconds_per_map(own, mode_powers)), _MOST)

    lows, found = field.bin_edges[:, 0], None
    if field.estimator == "map":
        if (count := maps_of(field)) >= _FEWEST:
            return field, np.arange(field.size), count
        pixel = math.sqrt(field.observed[0].mask.pixel_area) / field.radians
        field, lows = (
            replace(field, estimator="catalogue"),
            np.where(lows > _FEW_PIXELS * pixel, lows, -1),
        )
    for low in np.unique(lows[lows >= 0])[::-1]:
        kept = np.flatnonzero(lows >= low)
        if (count := maps_of(field.cut(kept))) < _FEWEST:
            break
        found = field, kept, count
    return found


def _fewer_bins(field: AngularField) -> Iterator[tuple[str, Array]]:
    """Choices of bins, as sums of the field's, from the most bins to the fewest."""
    (lows, highs), rows, choices = field.bin_edges.T, np.eye(field.size), []
    for low in np.unique(lows)[1:]:
        choices.append(
            (f"The bins from {low:.4g} {field.unit} up would do.", rows[lows >= low])
        )
    for high in np.unique(highs)[:-1]:
        choices.append(
            (f"The bins up to {high:.4g} {field.unit} would do.", rows[highs <= high])
        )
    for width in 2, 3, 4:
        sums = [
            rows[block[start : start + width]].mean(axis=0)
            for block in field.bins.blocks().values()
            for start in range(0, len(block), width)
        ]
        choices.append((f"Bins {width} times as wide would do.", np.array(sums)))
    yield from sorted(choices, key=lambda choice: -len(choice[1]))
