"""The measured values at a binned field's entries."""

import logging
import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from qg_likelihood._support import options
from qg_likelihood._support.arrays import Array
from qg_likelihood.errors import InputError
from qg_likelihood.fields.binned import AngularField, BinnedField
from qg_likelihood.fields.binned.bins import statistic_named
from qg_likelihood.readers.measure_header import check_map_header
from qg_likelihood.readers.surveys.cuts import checked_pair
from qg_likelihood.readers.surveys.files import read_rows, with_order
from qg_likelihood.readers.surveys.matching import locate, other_unit, rows_of_entries
from qg_likelihood.readers.surveys.rows import Rows


class Measured(NamedTuple):
    """ξ at the entries in use, and how its files had it.

    Attributes
    ----------
    source
        Words for where it came from.
    separations
        The files' own for each entry of the whole field, or NaN.
    by_position
        Whether the bundle's order was assumed for any of it.
    rearranged
        Whether a file has its rows in another order than the bundle.
    """

    xi: Array
    source: str
    separations: Array
    by_position: bool
    rearranged: bool


def read_files(data: Any, column: Any, field: BinnedField) -> list[Rows]:
    """The option ``data``: what `read_rows` takes, `Rows`, a block, or a list of them."""
    if data is None:
        return []
    several = isinstance(data, list | tuple) and any(
        isinstance(item, Mapping | str | os.PathLike | Rows) for item in data
    )
    return [_read_part(item, column, field) for item in (data if several else [data])]


def at_entries(
    parts: list[Rows], whole: BinnedField, in_use: BinnedField, log: logging.Logger
) -> Measured:
    """The values of these files at the entries in use."""
    source = ", ".join(rows.source for rows in parts)
    located = [locate(rows, whole, in_use) for rows in parts]
    entries = np.concatenate(located)
    values = np.concatenate([rows.values for rows in parts])
    places = [rows.place(row) for rows in parts for row in range(len(rows.values))]
    row_of_entry = rows_of_entries(entries, places, whole)
    rows = row_of_entry[in_use.positions]
    if (absent := rows < 0).any():
        advice = " Check the bundle's edges and unit; or leave those bins out with `cuts`."
        raise InputError(
            f"{source} lacks {absent.sum()} of the {in_use.size} bins in use, such as "
            f"{in_use.bins.describe(int(absent.argmax()))}."
            + next(filter(None, (other_unit(part, whole) for part in parts)), advice)
        )
    if (bad := ~(np.abs(values[rows]) < 1e150)).any():
        raise InputError(
            f"{places[rows[bad.argmax()]]}: the value is {values[rows][bad][0]}, or the "
            f"bin has no pairs. Correct it, or leave its bin out with `cuts`."
        )
    log.info(f"Using {len(rows)} of the {len(values)} values in {source}.")
    unforeseen = np.repeat([part.order is None for part in parts], list(map(len, located)))
    if (beyond := (entries < 0) & unforeseen).any():
        log.warning(
            f"The bundle has no bin for {beyond.sum()} of the values, such as that in "
            f"{places[beyond.argmax()]}."
        )
    separations = np.concatenate([*(_separations(part, whole) for part in parts), [np.nan]])
    return Measured(
        values[rows],
        source,
        separations[row_of_entry],
        by_position=any(_is_bare(part, whole) for part in parts),
        rearranged=any((np.diff(part[part >= 0]) < 0).any() for part in located),
    )


def _read_part(item: Any, column: Any, field: BinnedField) -> Rows:
    if isinstance(item, Rows):
        return item
    item = item if isinstance(item, Mapping) else {"file": item}
    optional = "pair", "statistic", "column", "columns", "unit", "order"
    options.check_keys(item, "key of data", ("file",), optional)
    rows = read_rows({"column": column, **item})
    if (unit := check_map_header(item["file"], field)) and "unit" not in item:
        rows = replace(rows, unit=unit)
    count = len(rows.values)
    if "order" in item:
        if "pair" in item or "statistic" in item:
            raise InputError(f"give {rows.source} an `order`, or a `pair` and `statistic`.")
        return with_order(rows, item["order"], item.get("unit"))
    if "pair" in item:
        if rows.pairs is not None:
            raise InputError(f"{rows.source} names its own pairs; leave `pair` out.")
        rows = replace(rows, pairs=np.tile(checked_pair(item["pair"], field), (count, 1)))
    if "statistic" in item:
        name = statistic_named(str(item["statistic"])) or item["statistic"]
        name = options.choice(name, dict.fromkeys(field.statistics.tolist()), "statistic")
        if rows.statistics is not None and (rows.statistics != name).any():
            raise InputError(
                f"{rows.source} names its own statistics; leave `statistic` out."
            )
        rows = replace(rows, statistics=np.full(count, name))
    return rows


def _separations(rows: Rows, field: BinnedField) -> Array:
    rows = rows.in_unit(field.unit) if isinstance(field, AngularField) else rows
    told = rows.separations
    return np.full(len(rows.values), np.nan) if told is None else told


def _is_bare(rows: Rows, field: BinnedField) -> bool:
    """Whether the file leaves the separation or the pair of a row to its position."""
    no_separation = rows.separations is None and rows.edges is None
    no_pair = rows.pairs is None and field.n_tracers > 1
    return rows.order is None and (no_separation or no_pair)
