"""Which of a field's bins each row of a file is, by statistic, pair and separation.

Data, covariances and mocks all find their bins through `locate`.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from qg_likelihood._support.arrays import Array, Indices
from qg_likelihood.errors import InputError, logger, naming
from qg_likelihood.fields.binned import AngularField, BinnedField, RadialField
from qg_likelihood.fields.binned.angular import UNITS
from qg_likelihood.fields.binned.tracer import Tracer
from qg_likelihood.readers.surveys.rows import ANGLES, DISTANCES, FLAT, Rows

_ROUNDING = 0.005  # of a separation that was written with three digits
#: In widths of a bin: how far from its centre one separation may be, and most of them.
_OFF_CENTRE, _ALL_OFF_CENTRE = 0.1, 0.02


def with_spins_of(rows: Rows, tracers: Sequence[Tracer]) -> Rows:
    """The file's tracers, with the spins that the field gives to the same names."""
    spins = {tracer.name: tracer.spin for tracer in tracers}
    stated = {(tracer.name, tracer.spin) for tracer in rows.tracers}
    wrong = [t for t in rows.tracers if (t.name, spins.get(t.name, t.spin)) not in stated]
    if not wrong:
        return rows
    if not rows.spins_are_guessed or set(np.asarray(rows.statistics)) != {"gamma_t"}:
        raise InputError(
            f"{wrong[0].name} has spin {wrong[0].spin} in {rows.source}, but "
            f"{2 - wrong[0].spin} in the field. Correct its `spin` under `tracers`."
        )
    turned = [tracer._replace(spin=2 - tracer.spin) for tracer in rows.tracers]
    return with_spins_of(replace(rows, tracers=turned, spins_are_guessed=False), tracers)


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
    _check_geometry(rows, whole)
    written = rows
    if isinstance(whole, AngularField):
        rows = _with_tracers_of(rows.in_unit(whole.unit), whole)
    if rows.separations is None and rows.edges is None:
        return _by_position(rows, whole, in_use)
    entries, used = np.full(len(rows.values), -1), set(in_use.positions.tolist())
    for row, entry, fits in _bins_of_rows(rows, whole, in_use):
        if entry in used and not fits:
            raise InputError(_misfit(rows, row, entry, whole) + other_unit(written, whole))
        entries[row] = entry if fits else -1
    if rows.edges is None and rows.separations is not None:
        _warn_if_shifted(rows.separations[entries >= 0], entries[entries >= 0], whole, rows)
    taken_for = set(whole.statistics[entries[entries >= 0]].tolist()) - {"xi"}
    if rows.measures and (other := taken_for - {rows.measures}):
        logger.warning(
            f"{rows.source} holds {rows.measures}, by TreeCorr's own record, but is taken "
            f"for {min(other)}. Check that it is the right file, and its `pair`."
        )
    return entries


def ang_of_entries(files: Sequence[Rows], field: BinnedField) -> Array | None:
    """Each entry's ANG, if any of the files is 2pt-FITS. Those it lacks get their mean."""
    ang = None
    for rows in files:
        if rows.ang is None or rows.pairs is None or not isinstance(field, AngularField):
            continue
        numbers = tracer_numbers(with_spins_of(rows, field.tracers), field.tracers)
        ours = replace(rows.in_unit(field.unit), pairs=numbers[rows.pairs - 1])
        if ang is None:
            ang = field.separations * rows.ang.max() / np.max(np.asarray(ours.separations))
        for row, entry, _ in _bins_of_rows(ours, field, field):
            ang[entry] = rows.ang[row]
    return ang


def _check_geometry(rows: Rows, field: BinnedField) -> None:
    """Only a field of kind kernel can be told of any separation."""
    held = ANGLES if rows.unit and rows.geometry in (None, FLAT) else rows.geometry
    allowed = {AngularField: (ANGLES, FLAT), RadialField: (DISTANCES,)}.get(type(field))
    if rows.tracers and not isinstance(field, AngularField):
        allowed = (DISTANCES,)
    if held and allowed and held not in allowed:
        suited = {ANGLES: "angular", DISTANCES: "radial"}.get(held)
        raise InputError(
            f"{rows.source} holds {held}, which a field of kind {field.kind} does not "
            f"describe; calibrate a field of kind {suited or 'kernel, with its response'}."
        )


def _with_tracers_of(rows: Rows, field: AngularField) -> Rows:
    """The rows, with the field's numbers in place of the file's."""
    if not rows.tracers or rows.pairs is None:
        return rows
    numbers = tracer_numbers(named := with_spins_of(rows, field.tracers), field.tracers)
    matched = (f"{named.tracers[i].name} is {n}" for i, n in enumerate(numbers) if n)
    logger.info(f"{rows.source}: of the field's tracers, {', '.join(matched)}.")
    return replace(rows, pairs=numbers[rows.pairs - 1])


def other_unit(rows: Rows, field: BinnedField) -> str:
    """A sentence to end a message with, if another unit brings the rows into the bins."""
    told = rows.separations if rows.edges is None else rows.edges.mean(axis=1)
    if told is None or not isinstance(field, AngularField):
        return ""
    low, high = np.unique(field.bin_edges, axis=0).T

    def filled(ratio: float) -> int:
        angles = np.unique(told)[:, None] * ratio
        return int(((low < angles) & (angles < high)).any(axis=0).sum())

    own = rows.unit or field.unit
    of_file = rows.unit is None or rows.unit_is_assumed
    counts = {
        unit: filled(size / field.radians if of_file else UNITS[own] / size)
        for unit, size in UNITS.items()
    }
    best = max(counts, key=counts.__getitem__)
    if counts[best] <= max(filled(UNITS[own] / field.radians), len(low) / 2):
        return ""
    if not of_file:
        return f" The field's edges seem to be in {best}: calibrate with `unit: {best}`."
    return (
        f" The file's angles were taken to be in {own}, but seem to be in {best}: give it "
        f"as {{file: FILE, unit: {best}}}."
    )


def _misfit(rows: Rows, row: int, entry: int, field: BinnedField) -> str:
    told = rows.separations if rows.edges is None else rows.edges
    assert told is not None
    place = " to ".join(f"{value:.4g}" for value in np.atleast_1d(told[row]))
    remedy = "Calibrate with the edges and the unit that the data were measured with."
    if rows.edges is not None:
        edges = ", ".join(dict.fromkeys(f"{edge:.6g}" for edge in np.unique(rows.edges)))
        remedy = f"Calibrate with the file's own, edges: [{edges}]."
    if rows.chords:
        remedy = f"TreeCorr's default metric bins in chords, and not in arcs. {remedy}"
    return (
        f"{rows.place(row)}: the bin at {place} is not the field's "
        f"{field.bins.describe(entry)}. {remedy}"
    )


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
            f"{rows.source}: the separations are not the centres of the field's bins; the "
            f"first is {given[0]:.4g}, for {field.bins.describe(entries[wide][0])}. Check "
            f"that `edges` are those that the data were measured with."
        )


def _by_position(rows: Rows, whole: BinnedField, in_use: BinnedField) -> Indices:
    """Bare values must be the whole vector, or all of it that is in use.

    A file that names one statistic or pair may hold just that, in the same way.
    """
    if rows.order is not None:
        with naming(rows.source):
            return rows.order.entries(len(rows.values), whole, in_use)
    for field in whole, in_use:
        among = np.ones(field.size, dtype=bool)
        if rows.statistics is not None:
            among &= np.isin(field.statistics, rows.statistics)
        if rows.pairs is not None and not np.ptp(rows.pairs, axis=0).any():
            among &= (field.pairs == np.sort(rows.pairs[0])).all(axis=1)
        labels = (rows.statistics, field.statistics), (rows.pairs, field.pairs)
        if len(rows.values) == among.sum() and all(
            given is None or np.array_equal(given, own[among]) for given, own in labels
        ):
            return field.positions[among]
    cut = f", or the {in_use.size} left by the cuts" if in_use.size < whole.size else ""
    raise InputError(
        f"{rows.source} holds {len(rows.values)} values, and does not say which bin each "
        f"is. Give the bundle's {whole.size} in its order{cut}; or state their order, "
        f"as in {{file: FILE, order: {{statistics: [{whole.statistics[0]}, unused]}}}}; or "
        f"name the columns, as in "
        f"`tracer1 tracer2 separation xi_plus xi_minus`; or give a file for each pair, as "
        f"in data: [{{file: gg_12.txt, pair: [1, 2]}}, ..]."
    )


def _bins_of_rows(
    rows: Rows, whole: BinnedField, in_use: BinnedField
) -> Iterator[tuple[int, int, bool]]:
    """Each row that is in a bin, that bin's entry, and whether the two agree."""
    blocks = whole.bins.blocks()
    for row, block in enumerate(_blocks_of_rows(rows, whole, in_use)):
        if block in blocks and (found := _bin_of_row(rows, row, whole, blocks[block])):
            yield row, *found


def _blocks_of_rows(
    rows: Rows, whole: BinnedField, in_use: BinnedField
) -> list[tuple[str, int, int] | None]:
    """Each row's statistic and pair. What the file omits must follow from the field."""
    unknown = [None] * len(rows.values)
    names = unknown if rows.statistics is None else rows.statistics.tolist()
    pairs = unknown if rows.pairs is None else map(tuple, np.sort(rows.pairs).tolist())
    labels = list(zip(names, pairs, strict=True))
    blocks = list(whole.bins.blocks())
    fitting = {
        (name, pair): [b for b in blocks if name in (None, b[0]) and pair in (None, b[1:])]
        for name, pair in set(labels)
    }
    if rows.order is None and max(map(len, fitting.values()), default=0) <= 1:
        return [next(iter(fitting[label]), None) for label in labels]
    entries = _by_position(rows, whole, in_use)  # the separations then test this
    bins = whole.bins[entries]
    found = zip(entries, bins.statistics.tolist(), bins.pairs.tolist(), strict=True)
    return [None if entry < 0 else (s, a, b) for entry, s, (a, b) in found]


def _bin_of_row(
    rows: Rows, row: int, field: BinnedField, entries: Indices
) -> tuple[int, bool] | None:
    """The bin that holds a row's separation, if any; and whether the two agree."""
    low, high = field.bin_edges[entries].T
    by_centre = rows.edges is None or (rows.nominal and (low == high).all())
    told = rows.separations if by_centre else rows.edges
    assert told is not None
    given = np.atleast_1d(told[row])
    outside = np.maximum(low - given.mean(), given.mean() - high)
    nearest = int(np.argmin(outside))
    entry, low, high = int(entries[nearest]), low[nearest], high[nearest]
    slack, width = _ROUNDING * high, high - low
    if outside[nearest] > (0 if width else slack):
        return None
    if not width:
        return entry, True
    if rows.edges is not None:
        fits = np.abs(given - [low, high]).max() <= min(slack + 0.01 * width, width / 4)
    elif rows.nominal:
        centres = np.array([np.sqrt(low * high), (low + high) / 2])
        fits = np.abs(given - centres).min() <= slack
    else:  # a centre is at least the geometric one, and at most the mean
        slack += _OFF_CENTRE * width
        fits = np.sqrt(low * high) - slack <= given[0] <= field.separations[entry] + slack
    return entry, bool(fits)


def rows_of_entries(entries: Indices, places: Sequence[str], field: BinnedField) -> Indices:
    """The inverse of `locate`: each entry's row, or -1. Two for one bin are refused."""
    first: dict[int, int] = {}
    for row in np.flatnonzero(entries >= 0).tolist():
        if (earlier := first.setdefault(entries[row], row)) != row:
            raise InputError(
                f"{places[row]}: {field.bins.describe(entries[row])} was given already, in "
                f"{places[earlier]}. Give each bin once, and check the field's edges."
            )
    rows = np.full(field.size, -1)
    rows[list(first)] = list(first.values())
    return rows
