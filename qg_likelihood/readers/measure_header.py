"""Whether the estimator in the header that ``measure`` writes is the field's."""

import logging
import re

from qg_likelihood.fields import LagField, PeriodicField, SightlinesField
from qg_likelihood.readers.table import Table

logger = logging.getLogger("qg_likelihood")

_SERIES = re.compile(r"(?m)^\d+ series, (\d+) good pixels of \d+, (.+)$")
_BOXES = re.compile(r"(?m)^(\d+) periodic field\(s\) of ([\d x]+) points$")
_SAME_SIZE = 0.02  # a field that was written by hand may be this far off
#: How the header's note on weights begins.
WEIGHTED = "Each pixel is weighted"


def trends_text(remove_mean: bool, remove_slope: bool) -> str:
    """What each series has lost, in the header's words."""
    if remove_slope:
        return "each mean and slope removed"
    return "each mean removed" if remove_mean else "means kept"


def header_of(table: Table) -> str:
    """The comments above a table's rows."""
    return "\n".join(table.layout.other_headers) if table.layout else ""


def warn_if_measured_otherwise(header: str, field: LagField, source: str) -> None:
    """Log how the estimator in a header differs from the field's, if it does."""
    if differences := [pair for pair in _compared(header, field) if pair[0] != pair[1]]:
        given, own = (" and ".join(side) for side in zip(*differences, strict=True))
        logger.warning(
            "%s was measured with %s, but the bundle is for %s. That can bias the fit "
            "and its errors. Repeat `measure` with --write-input, and calibrate again.",
            source,
            given,
            own,
        )


def _compared(header: str, field: LagField) -> list[tuple[str, str]]:
    """Each fact as the header has it, and as the field has it."""
    series, boxes = _SERIES.search(header), _BOXES.search(header)
    if isinstance(field, PeriodicField):
        own = f"{field.count} field(s) of {' x '.join([str(field.n_grid)] * field.dims)}"
        if boxes:
            return [(f"{boxes[1]} field(s) of {boxes[2]}", own)]
        return [("no wrapping round", "a periodic field")] if series else []
    if not isinstance(field, SightlinesField):
        return []
    if not series:
        return [("--periodic", "sightlines")] if boxes else []
    weights = {True: "weights", False: "no weights"}
    facts = [
        (series[2].strip(), trends_text(field.remove_mean, field.remove_slope)),
        (weights[WEIGHTED in header], weights[field.is_weighted]),
    ]
    if abs(int(series[1]) / field.n_good - 1) > _SAME_SIZE:
        facts.append((f"{series[1]} good pixels", f"{field.n_good} good pixels"))
    return facts
