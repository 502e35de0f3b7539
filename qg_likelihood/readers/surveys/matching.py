"""Which of a field's bins each row of a file is, by statistic, pair and separation."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from qg_likelihood._support.arrays import Array, Indices
from qg_likelihood.errors import InputError
from qg_likelihood.fields.binned import AngularField, BinnedField, RadialField
from qg_likelihood.fields.binned.angular import Tracer
from qg_likelihood.readers.surveys.rows import Rows

logger = logging.getLogger("qg_likelihood")

_ROUNDING = 0.005  # of a separation that was written with three digits
#: In widths of a bin: how far from its centre one separation may be, and most of them.
_OFF_CENTRE, _ALL_OFF_CENTRE = 0.1, 0.02


def tracer_numbers(rows: Rows, tracers: Sequence[Tracer]) -> Indices:
    """The field's number for each tracer of the file, or 0 if it has none.

    Tracers are matched by name. If no name is shared, those of each spin go in order.
    """
    by_name = {(t.name, t.spin): number for number, t in enumerate(tracers, 1)}
    numbers = np.array([by_name.get((t.name, t.spin), 0) for t in rows.tracers])
    if numbers.any():
        _check_names(rows, tracers, numbers)
        return numbers
    for spin in {tracer.spin for tracer in rows.tracers}:
        theirs = [i for i, tracer in enumerate(rows.tracers) if tracer.spin == spin]
        ours = [number for number, t in enumerate(tracers, 1) if t.spin == spin]
        if ours and len(ours) != len(theirs):
            names = ", ".join(rows.tracers[i].name for i in theirs)
            raise InputError(
                f"{rows.source} has {len(theirs)} tracers of spin {spin} ({names}), and "
                f"the field has {len(ours)}. List them all under `tracers`, or give each "
                f"one there its `name`."
            )
        numbers[theirs] = ours or 0
    return numbers


def _check_names(rows: Rows, tracers: Sequence[Tracer], numbers: Indices) -> None:
    """If both sides have names left over, as from counting from 0, none can be trusted."""
    spare = [t for t, number in zip(rows.tracers, numbers, strict=True) if not number]
    for number, tracer in enumerate(tracers, 1):
        if number not in numbers and (left := [t for t in spare if t.spin == tracer.spin]):
            raise InputError(
                f"{rows.source} has a tracer {left[0].name} that the field lacks, and "
                f"lacks the field's {tracer.name or f'tracer {number}'}, though other "
                f"names agree. Give each of the field's `tracers` its `name` in this file."
            )


def locate(rows: Rows, whole: BinnedField, in_use: BinnedField) -> Indices:
    """The entry of the `whole` field for each row, or -1 where it has no such bin."""
    if isinstance(whole, AngularField):
        rows = rows.in_unit(whole.unit)
        if rows.tracers and rows.pairs is not None:
            numbers = tracer_numbers(rows, whole.tracers)
            matched = (f"{rows.tracers[i].name} is {n}" for i, n in enumerate(numbers) if n)
            logger.info("%s: of the field's tracers, %s.", rows.source, ", ".join(matched))
            rows = replace(rows, pairs=numbers[rows.pairs - 1])
    elif rows.tracers or (rows.unit and isinstance(whole, RadialField)):
        raise InputError(f"{rows.source} holds angles; calibrate a field of kind angular.")
    if rows.separations is None and rows.edges is None:
        return _by_position(rows, whole, in_use)
    blocks, entries = whole.bins.blocks(), np.full(len(rows.values), -1)
    for row, block in enumerate(_blocks_of_rows(rows, whole, in_use)):
        if block in blocks:
            entries[row] = _bin_of_row(rows, row, whole, blocks[block])
    if rows.edges is None and rows.separations is not None:
        _warn_if_shifted(rows.separations[entries >= 0], entries[entries >= 0], whole, rows)
    return entries


def _warn_if_shifted(
    given: Array, entries: Indices, field: BinnedField, rows: Rows
) -> None:
    """Mean separations scatter, but most must follow one of the usual centres."""
    wide = np.ptp(field.bin_edges[entries], axis=1) > 0
    if not wide.any():
        return
    given, (low, high) = given[wide], field.bin_edges[entries[wide]].T
    mean, middle = field.separations[entries[wide]], (low + high) / 2
    centres = np.sqrt(low * high), middle, (middle + mean) / 2, mean  # 3rd: by mean log
    offsets = [(np.abs(given - c) - _ROUNDING * given) / (high - low) for c in centres]
    if np.median(offsets, axis=1).min() > _ALL_OFF_CENTRE:
        logger.warning(
            "%s: the separations are not the centres of the field's bins; the first is "
            "%.4g, for %s. Check that `edges` are those that the data were measured with.",
            rows.source,
            given[0],
            field.bins.describe(entries[wide][0]),
        )


def _by_position(rows: Rows, whole: BinnedField, in_use: BinnedField) -> Indices:
    """Bare values must be the whole vector, or all of it that is in use."""
    for field in whole, in_use:
        labels = (rows.statistics, field.statistics), (rows.pairs, field.pairs)
        if len(rows.values) == field.size and all(
            given is None or np.array_equal(given, own) for given, own in labels
        ):
            return field.positions
    cut = f", or the {in_use.size} left by the cuts" * (in_use.size < whole.size)
    raise InputError(
        f"{rows.source} holds {len(rows.values)} values, and does not say which bin each "
        f"is. Give the bundle's {whole.size} in its order{cut}; or name the columns, as in "
        f"`tracer1 tracer2 separation xi_plus xi_minus`; or give a file for each pair, as "
        f"in data: [{{file: gg_12.txt, pair: [1, 2]}}, ..]."
    )


def _blocks_of_rows(
    rows: Rows, whole: BinnedField, in_use: BinnedField
) -> list[tuple[str, int, int] | None]:
    """Each row's statistic and pair. What the file omits must follow from the field."""
    count = len(rows.values)
    names = [None] * count if rows.statistics is None else rows.statistics.tolist()
    pairs = (
        [None] * count if rows.pairs is None else map(tuple, np.sort(rows.pairs).tolist())
    )
    labels = list(zip(names, pairs, strict=True))
    blocks = list(whole.bins.blocks())
    fitting = {
        (name, pair): [b for b in blocks if name in (None, b[0]) and pair in (None, b[1:])]
        for name, pair in set(labels)
    }
    if max(map(len, fitting.values()), default=0) <= 1:
        return [next(iter(fitting[label]), None) for label in labels]
    bins = whole.bins[_by_position(rows, whole, in_use)]  # the separations then test this
    return [
        (s, a, b)
        for s, (a, b) in zip(bins.statistics.tolist(), bins.pairs.tolist(), strict=True)
    ]


def _bin_of_row(rows: Rows, row: int, field: BinnedField, entries: Indices) -> int:
    """The bin that holds a row's separation. The two must agree, not just overlap."""
    low, high = field.bin_edges[entries].T
    told = rows.separations if rows.edges is None else rows.edges
    assert told is not None
    given = np.atleast_1d(told[row])
    outside = np.maximum(low - given.mean(), given.mean() - high)
    nearest = int(np.argmin(outside))
    entry, low, high = int(entries[nearest]), low[nearest], high[nearest]
    slack, width = _ROUNDING * high, high - low
    if outside[nearest] > (0 if width else slack):
        return -1
    if not width:
        return entry
    if rows.edges is not None:
        fits = np.abs(given - [low, high]).max() <= min(slack + 0.01 * width, width / 4)
    elif rows.nominal:
        centres = np.array([np.sqrt(low * high), (low + high) / 2])
        fits = np.abs(given - centres).min() <= slack
    else:  # a centre is at least the geometric one, and at most the mean
        slack += _OFF_CENTRE * width
        fits = np.sqrt(low * high) - slack <= given[0] <= field.separations[entry] + slack
    if not fits:
        place = " to ".join(f"{value:.4g}" for value in given)
        raise InputError(
            f"{rows.place(row)}: the bin at {place} is not the field's "
            f"{field.bins.describe(entry)}. Calibrate with the edges and the unit that the "
            f"data were measured with."
        )
    return entry


def check_distinct(entries: Indices, places: Sequence[str], field: BinnedField) -> None:
    """Refuse two rows for one bin."""
    first: dict[int, int] = {}
    for row in np.flatnonzero(entries >= 0).tolist():
        if (earlier := first.setdefault(entries[row], row)) != row:
            raise InputError(
                f"{places[row]}: {field.bins.describe(entries[row])} was given already, in "
                f"{places[earlier]}. Give each bin once, and check the field's edges."
            )
