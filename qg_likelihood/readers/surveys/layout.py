"""The field that has the entries of a 2pt-FITS or a SACC file, in the file's order."""

import logging
from dataclasses import replace
from typing import Any

import numpy as np

from qg_likelihood._support import options
from qg_likelihood._support.arrays import Indices
from qg_likelihood.errors import InputError
from qg_likelihood.fields import field_from_options
from qg_likelihood.fields.binned import AngularField
from qg_likelihood.fields.binned.angular import UNITS, Tracer, checked_tracers
from qg_likelihood.fields.binned.bins import Bins
from qg_likelihood.readers.surveys.matching import check_distinct, locate, tracer_numbers
from qg_likelihood.readers.surveys.rows import FileTracer, Rows

logger = logging.getLogger("qg_likelihood")


def field_of_file(block: dict[str, Any], rows: Rows) -> tuple[AngularField, Indices]:
    """The field, and its rows in the file. The file supplies what the block leaves out."""
    if block["kind"] != "angular":
        raise InputError(f"{rows.source} holds angles; use a field of kind angular.")
    assert rows.statistics is not None
    assert rows.pairs is not None
    rows = rows.in_unit(options.choice(block.get("unit", "arcmin"), UNITS, "unit"))
    own = [tracer.as_tracer() for tracer in rows.tracers]
    tracers = list(checked_tracers(block["tracers"]) if "tracers" in block else own)
    numbers = tracer_numbers(rows, tracers)
    for theirs, number in zip(rows.tracers, numbers, strict=True):
        if number:
            tracers[number - 1] = _completed(tracers[number - 1], theirs)
    block = block | {"tracers": tracers}

    if "edges" not in block:
        if rows.edges is None:
            raise InputError(
                f"{rows.source} does not hold the edges of its bins. {_hint(rows)}"
            )
        pairs = np.sort(numbers[rows.pairs - 1])  # type: ignore[operator]
        listed = Bins(rows.statistics, pairs, rows.edges)[pairs[:, 0] > 0]  # type: ignore[arg-type]
        block |= {"listed_bins": listed.to_array()}
    field = field_from_options(block)
    entries = locate(rows, field, field)
    places = [rows.place(row) for row in range(len(entries))]
    check_distinct(entries, places, field)
    kept = np.flatnonzero(entries >= 0)
    if not len(kept):
        raise InputError(
            f"no row of {rows.source} is in the field's bins. Check its unit, and the spin "
            f"of its tracers. {_hint(rows)}"
        )
    if len(kept) < len(entries):
        logger.warning(
            "Leaving out %d rows that the field's edges or tracers lack, such as %s.",
            len(entries) - len(kept),
            places[np.argmin(entries)],
        )
    return replace(field, listed_bins=field.bins[entries[kept]].to_array()), kept


def _completed(tracer: Tracer, theirs: FileTracer) -> Tracer:
    """The file gives the name and the noise, unless the input does."""
    if tracer.noise is None and tracer.n_eff is None:
        return replace(theirs.as_tracer(), name=tracer.name or theirs.name)
    return replace(tracer, name=tracer.name or theirs.name)


def _hint(rows: Rows) -> str:
    """The edges that bins even in log would have, were the file's angles their centres."""
    assert rows.separations is not None
    logs = np.log(np.unique(rows.separations[rows.separations > 0]))
    steps = np.diff(logs)
    if not len(steps):
        return "Give the field its `edges`."
    step = np.median(steps[steps > steps.max() / 4])
    low, high = np.exp([logs[0] - step / 2, logs[-1] + step / 2])
    return (
        f"Give the field the survey's `edges`; its angles suggest about "
        f"{{min: {low:.3g}, max: {high:.3g}, count: {round(np.ptp(logs) / step) + 1}}}."
    )
