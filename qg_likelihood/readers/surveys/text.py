"""A binned ξ as a table: TreeCorr's, Corrfunc's, or one with named columns."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from qg_likelihood._support import options
from qg_likelihood.errors import InputError, naming
from qg_likelihood.fields.binned.bins import SPINS, STATISTICS, statistic_named
from qg_likelihood.readers.delimited import clean_name
from qg_likelihood.readers.surveys.rows import Rows, unit_named
from qg_likelihood.readers.table import Table, are_whole

#: In order of preference. TreeCorr's meanr is 0 in an empty bin, and its r_nom never is.
_SEPARATIONS = (
    r"r_?nom",
    r"sep.*|(theta|ang(le)?)(_(arc|deg|rad).*)?|[rs]",
    r"meanr|(r|s|theta)_?(avg|mean|mid)",
)
_EDGES = (r"(r|s|theta|angle)_?(min|low?)", r"(r|s|theta|angle)_?(max|hi(gh)?|upp?)")
_PROJECTED = r"r_?p(erp)?(_?(min|max|avg|mean|mid))?|pi_?max|w_?p"
_TRACERS = r"(tracer|bin)_?1", r"(tracer|bin)_?2"
_OPTION = "data_column (or `column` beside the `file`)"
_COLUMNS = "[i, theta, xi, {1: xi_plus, 2: xi_minus}, tracer1, tracer2]"


def rows_of_table(table: Table, column: Any = None, names: Any = None) -> Rows:
    """Find the values and their labels, given ``data_column`` and ``columns``."""
    codes: Mapping[Any, Any] = {}
    if names is not None:
        table, codes = _renamed(table, names)
    if len(table.values) == 1 and table.width > 2 and not table.names and column is None:
        table = replace(table, values=table.numbers(range(table.width)).T, lines=())
    edges = _all_named(table, _EDGES) or _unnamed_edges(table)
    values = _value_columns(table, column, edges)
    found = (_named(table, pattern) for pattern in _SEPARATIONS)
    separation = next((i for i in found if i is not None), None)
    if separation is None and not edges and table.width > 1:
        first = 1 if table.has_index() and table.width > 2 else 0
        separation = None if first in values.values() or first in table.texts else first
    tracers = _all_named(table, _TRACERS)
    if tracers and not (are_whole(pairs := table.numbers(tracers)) and pairs.min() > 0):
        raise InputError(
            f"{table.source}: the tracers must be whole numbers, from 1 up. If they count "
            f"from 0, add 1 to each."
        )
    if separation is not None and separation in values.values():
        raise InputError(
            f"{table.source}: {table.title([separation])} cannot be both the separation "
            f"and xi. Set {_OPTION} to one of {table.columns_text()}."
        )

    cells = table.numbers(list(values.values()), gaps=True).T
    # In a table of several statistics, a bin that one of them lacks is left empty.
    which, rows = np.nonzero(~np.isnan(cells) | (len(values) == 1))
    if (count := _named(table, "n_?pairs")) is not None:  # TreeCorr writes 0 for no value
        cells = np.where((table.values[:, count] == 0) & (cells == 0), np.nan, cells)
    held = _statistics(table, codes) if "" in values else np.array(list(values))[which]
    return Rows(
        source=table.source,
        values=cells[which, rows],
        place=lambda row: table.place(rows[row]),
        statistics=held,
        pairs=table.numbers(tracers).astype(np.intp)[rows] if tracers else None,
        separations=None if separation is None else table.numbers([separation])[rows, 0],
        nominal=_named(table, _SEPARATIONS[0]) is not None,
        edges=table.numbers(edges)[rows] if edges else None,
        unit=_unit(table, edges or ([] if separation is None else [separation])),
        geometry=None if _named(table, _PROJECTED) is None else "projected distances",
    )


def _renamed(table: Table, names: Any) -> tuple[Table, Mapping[Any, Any]]:
    """Among the names, a block stands for the column of statistics, and gives its codes."""
    listed = options.sequence(names, "columns", _COLUMNS)
    if len(listed) != (width := table.width):
        raise InputError(f"{table.source} has {width} columns; name each under `columns`.")
    codes = next((name for name in listed if isinstance(name, Mapping)), {})
    plain = ["statistic" if name is codes else clean_name(str(name)) for name in listed]
    return replace(table, names=plain), codes


def _unit(table: Table, columns: Sequence[int]) -> str | None:
    """That in the header of the separations, as in ``theta[deg]`` or ``theta_deg``."""
    name = table.name(columns[0]) if columns else ""
    if found := re.search(r"_(arcmin|arcsec|deg|rad)[a-z]*$", name):
        return found[1]
    form = rf"(?<!\w){re.escape(name)}\W*?[\[(] *(\w+) *[\])]"
    found = re.search(form, table.comments, re.I) if name else None
    return unit_named(found[1]) if found else None


def _statistics(table: Table, codes: Mapping[Any, Any]) -> np.ndarray | None:
    """Those in a column named ``statistic``, if there is one."""
    if (column := _named(table, "stat(istic)?")) is None:
        return None
    names, meanings = [], {str(code).lower(): str(name) for code, name in codes.items()}
    for row, cell in enumerate(table.cells(column)):
        number = table.values[row, column]
        name = cell.strip("\"' ").lower() if np.isnan(number) else f"{number:g}"
        name = meanings.get(name, name)
        name = statistic_named(name) or name
        with naming(table.place(row)):
            names.append(options.choice(name, STATISTICS, "statistic"))
    return np.array(names)


def _named(table: Table, pattern: str) -> int | None:
    found = (i for i, name in enumerate(table.names) if re.fullmatch(pattern, name))
    return next(found, None)


def _all_named(table: Table, patterns: Sequence[str]) -> list[int]:
    found = [i for pattern in patterns if (i := _named(table, pattern)) is not None]
    return found if len(found) == len(patterns) else []


def _unnamed_edges(table: Table) -> list[int]:
    """Corrfunc writes no header, but each bin starts where its neighbour ends."""
    for low in range(table.width - 1 if len(table.values) > 1 else 0):
        lower, upper = np.sort(pair := table.values[:, low : low + 2], axis=0).T
        if (np.diff(pair) > 0).all() and np.array_equal(lower[1:], upper[:-1]):
            return [low, low + 1]
    return []


def _value_columns(table: Table, wanted: Any, edges: list[int]) -> dict[str, int]:
    """The column of each statistic; or the one of an unnamed statistic, under ""."""
    found = [statistic_named(name) for name in table.names]
    named = {statistic: found.index(statistic) for statistic in SPINS if statistic in found}
    if wanted is not None:
        chosen = table.find(wanted, _OPTION)
        return {s: i for s, i in named.items() if i == chosen} or {"": chosen}
    if (plain := _named(table, "xi|value")) is not None:
        return {"": plain}
    if not named and (monopole := _named(table, "xi_?0|monopole")) is not None:
        return {"": monopole}
    width = table.width
    if named or (width <= 2 and not edges):
        return named or {"": width - 1}
    if edges and not table.names:
        low, high = table.values[:, edges].T
        others = {i: table.values[:, i] for i in range(width) if i not in edges}
        left = [  # neither a count of pairs nor a mean separation
            i
            for i, column in others.items()
            if not are_whole(column)
            and not ((column == 0) | ((low <= column) & (column <= high))).all()
        ]
        # Nor a mean weight, which hardly varies.
        if len(left) == 1 and np.ptp(only := others[left[0]]) > 0.2 * np.abs(only).max():
            return {"": left[0]}
    raise InputError(
        f"{table.place(0)}: {width} columns, and none of them is named xi, xip, xim, gamT "
        f"or w. Set {_OPTION} to one of {table.columns_text()}; or name them all, as in "
        f"{{file: FILE, columns: {_COLUMNS}}}. Counts of pairs must be turned into "
        f"a correlation function first."
    )
