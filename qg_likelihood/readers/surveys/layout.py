"""A calibration input's field and covariance, matched entry by entry."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from qg_likelihood._support import limits, options
from qg_likelihood._support.arrays import Indices
from qg_likelihood._support.files import names_a_file
from qg_likelihood.errors import InputError, logger
from qg_likelihood.fields import field_from_options
from qg_likelihood.fields.binned import AngularField, BinnedField, KernelField, RadialField
from qg_likelihood.fields.binned.angular import UNITS
from qg_likelihood.fields.binned.bins import MOST_BINS, Bins
from qg_likelihood.fields.binned.tracer import Tracer, checked_tracers
from qg_likelihood.fields.spectra.table import TableSpectrum, by_name, middle
from qg_likelihood.readers.healpix import with_maps_read
from qg_likelihood.readers.surveys import matching
from qg_likelihood.readers.surveys.covariance import (
    AS_STATED,
    REARRANGED,
    Covariance,
    had_no_labels,
    read_covariance,
)
from qg_likelihood.readers.surveys.cuts import kept_by
from qg_likelihood.readers.surveys.matching import locate, other_unit, rows_of_entries
from qg_likelihood.readers.surveys.rows import FileTracer, Rows
from qg_likelihood.readers.table import read_numbers


def _with_numbers(block: dict[str, Any], folder: Path) -> dict[str, Any]:
    """A field's block, with the content of the files that a ``kernel`` names."""
    named = [key for key in block if key != "kind" and names_a_file(block[key])]
    return block | {key: read_numbers(block[key], key, folder) for key in named}


def field_and_covariance(
    block: dict[str, Any], folder: Path, table: TableSpectrum | None = None
) -> tuple[BinnedField, Covariance | None]:
    """The field and the covariance of a calibration input, both after its cuts.

    The field takes the order of a file that names its tracers. Any other covariance is
    brought into the field's order, and the field loses the entries that it lacks. It
    keeps the `table` of the fiducial spectrum.
    """
    described = block["field"]
    if described["kind"] == "kernel":
        described = _with_numbers(described, folder)
    described = with_maps_read(described, folder)
    given = read_covariance(block.get("covariance"), folder)
    whole: BinnedField
    if given and given.rows and given.rows.tracers:
        whole, rows = field_of_file(described, given.rows)
        name = given.name + AS_STATED if had_no_labels(given.name) else given.name
        given, labels = replace(given.only(rows), name=name), None
    else:
        labels = given.rows if given else None
        whole = field_from_options(_with_edges(described, labels))
    if table and table.rows is not None:  # only now are the tracers known that it may name
        by_pair = by_name(table.rows, table.labels, whole)
        whole = replace(whole, table=by_pair, pivot=table.pivot or middle(by_pair))
    ang = matching.ang_of_entries([given.rows], whole) if given and given.rows else None
    kept = np.flatnonzero(kept_by(block.get("cuts"), whole, folder, ang))
    if given and labels:
        given, kept = _arranged(given, labels, whole, kept)
    elif given and given.size == whole.size:
        given = given.only(kept)
    elif given and given.size != len(kept):
        raise InputError(_wrong_size(given, whole, len(kept)))
    limits.check(len(kept), MOST_BINS, "the bins", "Use wider ones, or `cuts`.")
    field = _keeping(whole, kept)
    for number, tracer in enumerate(getattr(field, "observed", ()), 1):
        for warning in tracer.warnings(number):
            logger.warning(f"{warning}.")
    if given:
        _check_filled(given, field)
    return field, given


def _with_edges(block: dict[str, Any], rows: Rows | None) -> dict[str, Any]:
    """The block, with the edges of the covariance's file if it has none of its own."""
    if "edges" in block or block["kind"] == "kernel" or rows is None or rows.edges is None:
        return block
    if block["kind"] == "angular":
        rows = rows.in_unit(options.choice(block.get("unit", "arcmin"), UNITS, "unit"))
    low, high = np.unique(np.asarray(rows.edges), axis=0).T
    return block | {"edges": [*low, high[-1]]}


def _arranged(
    given: Covariance, labels: Rows, whole: BinnedField, kept: Indices
) -> tuple[Covariance, Indices]:
    """The covariance in the field's order, and those of the kept entries that it holds."""
    entries = locate(labels, whole, whole.cut(kept))
    places = [labels.place(row) for row in range(len(entries))]
    rows = rows_of_entries(entries, places, whole)[kept]
    if not (held := rows >= 0).any() and labels.order:
        raise InputError(f"the `order` of {given.name} has no bin that the cuts leave.")
    if not held.any():
        raise InputError(_no_row(labels, whole))
    if not held.all():
        report = logger.info if labels.order else logger.warning
        report(
            f"Leaving out {(~held).sum()} bins that {given.name} lacks, such as "
            f"{whole.bins.describe(kept[held.argmin()])}.{other_unit(labels, whole)}"
        )
    mark = AS_STATED if (np.diff(rows[held]) > 0).all() else REARRANGED
    return replace(given.only(rows[held]), name=given.name + mark), kept[held]


def _wrong_size(given: Covariance, whole: BinnedField, kept: int) -> str:
    blocks = [statistic for statistic, *_ in whole.bins.blocks()]
    names, count = dict.fromkeys(blocks), whole.size // len(blocks)
    pairs = ", ".join(f"{blocks.count(name)} pair(s) of {name}" for name in names)
    key = "file" if given.mocks is None else "mocks"
    remedy = "Check the edges and the tracers." if len(blocks) > 1 else "Check the edges."
    if given.size > whole.size:
        remedy += (
            f" If it also holds statistics that are not used, such as a quadrupole, say "
            f"where: covariance: {{{key}: FILE, order: {{statistics: "
            f"[{', '.join(names)}, {{skip: {given.size - whole.size}}}]}}}}."
        )
    elif not isinstance(whole, KernelField):
        remedy += " With `cuts` you can leave out what the survey did not measure."
    if given.mocks is not None:
        remedy = f"Give one mock in each row. {remedy}"
    cut = f", and {kept} after the cuts" if kept < whole.size else ""
    return (
        f"{given.name} is for {given.size} bins, but the field has {whole.size}{cut}. They "
        f"are {pairs}, each in {count} bins. {remedy}"
    )


def _check_filled(given: Covariance, field: BinnedField) -> None:
    if given.realisations and given.realisations < field.size + 3:
        raise InputError(
            f"{given.name}: {given.realisations} mocks are too few for {field.size} "
            f"bins. Give at least {field.size + 3}, or use fewer bins."
        )
    if given.given is not None and (bad := ~np.isfinite(given.given)).any():
        raise InputError(
            f"{given.name} has no finite covariance for "
            f"{field.bins.describe(int(bad.sum(axis=0).argmax()))}, or not as many rows as "
            f"that table has. Leave it out with `cuts`."
        )


def _keeping(field: BinnedField, kept: Indices) -> BinnedField:
    if len(kept) == field.size:
        return field
    if isinstance(field, AngularField):
        return replace(field, listed_bins=field.bins[kept].to_array())
    if isinstance(field, RadialField) and np.ptp(kept) < len(kept):
        return replace(field, edges=field.edges[kept[0] : kept[-1] + 2])
    raise InputError(
        f"a field of kind {field.kind} lists its own bins. Leave `cuts` out here, and "
        f"give it to the likelihood."
    )


def field_of_file(block: dict[str, Any], rows: Rows) -> tuple[AngularField, Indices]:
    """The field, and its rows in the file. The file supplies what the block leaves out."""
    if block["kind"] != "angular":
        raise InputError(f"{rows.source} holds angles; use a field of kind angular.")
    assert rows.statistics is not None
    assert rows.pairs is not None
    own = [tracer.as_tracer() for tracer in rows.tracers]
    tracers = list(checked_tracers(block["tracers"]) if "tracers" in block else own)
    is_told = "tracers" in block and {t.name for t in own} & {t.name for t in tracers}
    if rows.spins_are_guessed and not is_told:
        sources = ", ".join(tracer.name for tracer in rows.tracers if tracer.spin)
        logger.warning(
            f"{rows.source} does not say which tracers are the sources; taking {sources}. "
            f"To be sure, give each of the field's `tracers` its `name` and `spin`."
        )
    rows = matching.with_spins_of(rows, tracers)
    numbers = matching.tracer_numbers(rows, tracers)
    for theirs, number in zip(rows.tracers, numbers, strict=True):
        if number:
            tracers[number - 1] = _completed(tracers[number - 1], theirs)
    block = block | {"tracers": tracers}

    if "edges" not in block:
        if rows.edges is None:
            raise InputError(
                f"{rows.source} does not hold the edges of its bins. {_angles(rows)} "
                f"They could be centres or means, so they do not tell the edges. Give the "
                f"field the `edges` that the survey states."
            )
        unit = options.choice(block.get("unit", "arcmin"), UNITS, "unit")
        pairs = np.sort(numbers[rows.pairs - 1])  # type: ignore[operator]
        listed = Bins(rows.statistics, pairs, rows.in_unit(unit).edges)[pairs[:, 0] > 0]  # type: ignore[arg-type]
        block |= {"listed_bins": listed.to_array()}
    field = field_from_options(block)
    entries = locate(rows, field, field)
    places = [rows.place(row) for row in range(len(entries))]
    rows_of_entries(entries, places, field)
    kept = np.flatnonzero(entries >= 0)
    if not len(kept):
        raise InputError(_no_row(rows, field))
    if len(kept) < len(entries):
        logger.warning(
            f"Leaving out {len(entries) - len(kept)} rows that the field's edges or "
            f"tracers lack, such as {places[np.argmin(entries)]}.{other_unit(rows, field)}"
        )
    return replace(field, listed_bins=field.bins[entries[kept]].to_array()), kept


def _completed(tracer: Tracer, theirs: FileTracer) -> Tracer:
    """The file gives the name and the noise, unless the input does."""
    noise = {} if tracer.states_noise else dict(theirs.noise)
    return replace(tracer, name=tracer.name or theirs.name, **noise)  # type: ignore[arg-type]


def _no_row(rows: Rows, field: BinnedField) -> str:
    advice = other_unit(rows, field) or " Check its edges, and the spin of its tracers."
    return f"no row of {rows.source} is in the field's bins. {_angles(rows)}{advice}"


def _angles(rows: Rows) -> str:
    told = np.asarray(rows.edges if rows.separations is None else rows.separations)
    unit = f" {rows.unit}" if rows.unit else ""
    return f"Its separations run from {told.min():.4g} to {told.max():.4g}{unit}."
