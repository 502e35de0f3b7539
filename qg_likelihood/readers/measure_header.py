"""Whether the estimator in the header that ``measure`` writes is the field's."""

import hashlib
import os
import re
from typing import Any

import numpy as np

from qg_likelihood._support.files import find, first_bytes
from qg_likelihood.errors import logger
from qg_likelihood.fields import LagField, PeriodicField, SightlinesField
from qg_likelihood.fields.binned import AngularField, BinnedField
from qg_likelihood.fields.binned.angular import UNITS
from qg_likelihood.fields.binned.mask import Mask
from qg_likelihood.fields.binned.tracer import Tracer
from qg_likelihood.readers.table import Table

_SERIES = re.compile(r"(?m)^\d+ series, (\d+) good pixels of \d+, (.+)$")
_BOXES = re.compile(r"(?m)^(\d+) periodic field\(s\) of ([\d x]+) points$")
_MAP = re.compile(
    rf"(?m)^# (estimator: \w+), (remove: \w+(?: and \d+ templates?)?), "
    rf"(mask: \w+ at nside \d+), unit: ({'|'.join(UNITS)})\s*$"
)
_SAME_SIZE = 0.02  # a field that was written by hand may be this far off
#: How the header's note on weights begins.
WEIGHTED = "Each pixel is weighted"


def trends_text(remove_mean: bool, remove_slope: bool) -> str:
    """What each series has lost, in the header's words."""
    if remove_slope:
        return "each mean and slope removed"
    return "each mean removed" if remove_mean else "means kept"


def map_lines(field: AngularField) -> list[str]:
    """How the maps were measured, in the header's words: once, or for each tracer."""
    lines = [", ".join([*_facts(field, t), f"unit: {field.unit}"]) for t in field.observed]
    return lines[:1] if len(set(lines)) == 1 else lines


def _facts(field: AngularField, tracer: Tracer) -> list[str]:
    remove = f"remove: {tracer.remove or 'none'}"
    if count := len(tracer.templates):
        remove += f" and {count} template{'s' if count > 1 else ''}"
    return [f"estimator: {field.estimator}", remove, _mask_text(tracer.mask)]


def _mask_text(mask: Mask | None) -> str:
    """With a digest of the weights, in single precision as a FITS file may hold them."""
    if mask is None:
        return "an area without a mask"
    starts, weights = mask.runs[:, 0].astype("<i8"), mask.runs[:, 1].astype("<f4") + 0.0
    changes = np.append(True, weights[1:] != weights[:-1])
    digest = hashlib.sha256(starts[changes].tobytes() + weights[changes].tobytes())
    return f"mask: {digest.hexdigest()[:12]} at nside {mask.nside}"


def check_map_header(source: Any, field: BinnedField) -> str | None:
    """Log how a file that was measured on a map differs from the field. Return its unit."""
    if not isinstance(source, str | os.PathLike):
        return None
    start = first_bytes(find(source, "data file")).replace(b"\r", b"\n")
    found = _MAP.findall(start.decode("ascii", "replace"))
    if isinstance(field, AngularField) and len(found) in (1, field.n_tracers):
        facts: dict[tuple[str, str], None] = {}
        for number, tracer in enumerate(field.observed):
            *stated, _ = found[number % len(found)]
            if tracer.spin:  # a line for all tracers names what the scalars lost
                stated[1] = re.sub(r": \w+", ": none", stated[1])
            estimator, remove, mask = zip(stated, _facts(field, tracer), strict=True)
            facts |= dict.fromkeys([estimator, mask, remove])
        _warn_of_differences([*facts], str(source))
    return found[0][3] if found else None


def warn_if_measured_otherwise(table: Table, field: LagField) -> None:
    """Log how the estimator in a table's header differs from the field's, if it does."""
    _warn_of_differences(_compared(table.comments, field), table.source)


def _warn_of_differences(facts: list[tuple[str, str]], source: str) -> None:
    if differences := [pair for pair in facts if pair[0] != pair[1]]:
        given, own = (" and ".join(side) for side in zip(*differences, strict=True))
        logger.warning(
            f"{source} was measured with {given}, but the bundle is for {own}. That can "
            f"bias the fit and its errors. Repeat `measure` with --write-input, and "
            f"calibrate again."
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
