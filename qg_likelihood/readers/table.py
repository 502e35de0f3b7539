"""One reader for tables of numbers, however they were saved."""

import array
import logging
import math
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qg_likelihood import limits
from qg_likelihood.archive import NPY_MARK, parse_npy
from qg_likelihood.arrays import Array, as_floats, is_increasing
from qg_likelihood.errors import InputError, naming
from qg_likelihood.files import PathLike, decode, find, read_bytes
from qg_likelihood.readers.cells import Dialect, find_dialect, is_missing

logger = logging.getLogger("qg_likelihood")

_INDEX_NAMES = {"", "index", "unnamed: 0", "row", "id", "i", "n", "no", "realisation"}
_SAMPLE = 2000  # rows that decide the dialect


@dataclass(frozen=True)
class Table:
    """Numbers, and enough about their file to name any one of them in a message.

    Attributes
    ----------
    values
        Rows and columns, with NaN for a cell that is missing or holds text. An array that
        did not come from text keeps its own shape.
    names
        The header, in lower case and without units, or () if there is none.
    lines
        The line that each row was on, or () if it did not come from text.
    texts
        The first cell of each column that holds text, as its row and its content.
    gaps
        Likewise for cells that are missing or infinite.
    """

    source: str
    values: Array
    names: Sequence[str] = ()
    lines: Sequence[int] = ()
    texts: dict[int, tuple[int, str]] = field(default_factory=dict)
    gaps: dict[int, tuple[int, str]] = field(default_factory=dict)

    def place(self, row: int) -> str:
        """The file and the line of a row, to begin a message with."""
        where = f"line {self.lines[row]}" if self.lines else f"row {row}"
        return f"{self.source}, {where}"

    def numbers(self, columns: Sequence[int], *, gaps: bool = False) -> Array:
        """These columns. They must be finite numbers, or else NaN if `gaps` are allowed."""
        values = self.values[:, columns]
        bad = np.isinf(values) if gaps else ~np.isfinite(values)
        for position, column in enumerate(columns):
            if column in self.texts:
                bad[self.texts[column][0], position] = True
        if not bad.any():
            return values
        row, position = np.argwhere(bad)[0]
        column = columns[position]
        cells = dict(d[column] for d in (self.gaps, self.texts) if column in d)
        cell = cells.get(row, str(values[row, position]))
        comment = ", or start the line with # if it is a comment" * (column in self.texts)
        problem = f"{cell!r} is not a finite number" if cell else "a cell is empty"
        raise InputError(f"{self.place(row)}: {problem}. Correct it{comment}.")

    def find(self, wanted: Any, option: str) -> int:
        """The column with this name, in any letter case, or at this position from 0."""
        matches = [
            i for i, name in enumerate(self.names) if name == clean_name(str(wanted))
        ]
        if isinstance(wanted, str) and len(matches) == 1:
            return matches[0]
        if re.fullmatch(r"\d{1,9}", str(wanted)) and int(wanted) < self.values.shape[1]:
            return int(wanted)
        raise InputError(
            f"{self.source} has no single column {wanted!r}. Set {option} to one of "
            f"{self.columns_text()}."
        )

    def columns_text(self) -> str:
        """The columns, for a message."""
        if not self.names or len(self.names) > 20:
            return f"0 to {self.values.shape[1] - 1}"
        return ", ".join(f"{i} ({name or 'no name'})" for i, name in enumerate(self.names))

    def counts_rows(self, column: int) -> bool:
        """Whether a column runs 0, 1, 2, .. or 1, 2, 3, .. down the rows."""
        values = self.values[:, column]
        return values[0] in (0, 1) and bool((np.diff(values) == 1).all())

    def has_index(self) -> bool:
        """Whether the header marks the first column as the labels of the rows."""
        return len(self.names) > 1 and self.names[0] in _INDEX_NAMES


def read_table(
    source: PathLike | ArrayLike, name: str, *, whole_numbers: bool = False
) -> Table:
    """Read a text or ``.npy`` file, gzipped or not, or take an array.

    `name` is what to call it in messages. `whole_numbers` says whether a table of those
    is plausible, which makes ``3,25`` ambiguous.
    """
    if not isinstance(source, str | os.PathLike):
        return _from_array(source, name)
    path = find(source, f"{name} file")
    content = read_bytes(path)
    if not content.startswith(NPY_MARK) and path.suffix.lower() != ".npy":
        return _from_text(decode(content, path), path, whole_numbers)
    try:
        values = parse_npy(content)
    except InputError as error:
        raise InputError(
            f"{path} is not a .npy array of numbers ({error}). Write it with numpy.save."
        ) from None
    return _from_array(values, str(path))


def are_separations(row: Array) -> bool:
    """Whether a row starts at zero, which no ξ does, and rises evenly."""
    if not (np.isfinite(row).all() and is_increasing(row) and row[0] == 0):
        return False
    return bool(np.ptp(np.diff(row)) < row[1] / 2)


def clean_name(name: str) -> str:
    """A column's name without its unit, its argument, TeX or capitals, and with ξ as xi."""
    bare = re.sub(r"\s*[\[(][^\[(]*[\])]|[$\\#]", "", name).strip().casefold()
    return bare.replace("ξ", "xi").replace("\N{MATHEMATICAL ITALIC SMALL XI}", "xi")


def _from_array(values: ArrayLike, source: str) -> Table:
    limits.check(
        getattr(values, "size", 0), limits.VALUES, f"the numbers in {source}", "Split it."
    )
    with np.errstate(all="ignore"):
        floats = as_floats(values, source)
    if not floats.ndim or not floats.size:
        raise InputError(
            f"{source} holds no table of numbers; its shape is {floats.shape}."
        )
    return Table(source, floats[:, None] if floats.ndim == 1 else floats)


def _from_text(text: str, path: Path, whole_numbers: bool) -> Table:
    lines, comments = _lines(text)
    start = _first_row(lines)
    if start is None:
        raise InputError(f"{path} holds no numbers. Check that it is the right file.")
    above = [(number, line) for number, line in lines[:start] if not _is_rule(line)]
    for number, line in above[-1:]:
        logger.info(
            "%s: skipping %d line(s) down to line %d, %r.", path, start, number, line
        )
    lines = lines[start:]
    # The header may be a comment, as numpy.savetxt and TreeCorr write it.
    headers = [line for _, line in above[-1:]]
    headers += [line for number, line in comments if number < lines[0][0]][-1:]
    with naming(f"{path}, line {lines[0][0]}"):
        sample = [line for _, line in lines[:: 1 + len(lines) // _SAMPLE]]
        header = above[-1][1] if above else ""
        dialect = find_dialect(sample, header, whole_numbers=whole_numbers)
    if len(lines) > 1 and _numbers_the_columns(dialect.split(lines[0][1])):
        logger.info("%s: line %d numbers the columns.", path, lines[0][0])
        headers, lines = [lines[0][1]], lines[1:]
    table = _parse(lines, dialect, headers, path)
    if table.values.shape[1] == 1:
        _check_single_column(table, lines[0][1], {number for number, _ in comments})
    return table


def _lines(text: str) -> tuple[list[tuple[int, str]], list[tuple[int, str]]]:
    """The lines that hold something, and the comments, each with its number."""
    lines, comments = [], []
    for number, line in enumerate(re.split(r"\r\n|\r|\n", text.rstrip("\x1a")), start=1):
        line = line.lstrip("\ufeff")
        bare = line.strip()
        first_cell = re.match(r"[^\s,;]*", bare)
        if bare.startswith(("#", "%", "!", "//", '"#')) and not (
            first_cell and is_missing(first_cell[0])
        ):
            comments.append((number, bare.lstrip('#%!/ "')))
        elif bare.strip(",;\t "):
            lines.append((number, _without_comment(line) if "#" in line else line))
    return lines, comments


def _without_comment(line: str) -> str:
    """Cut a line at a #, unless that begins a spreadsheet's error such as ``#N/A``."""
    for mark in re.finditer(r"#[^\s,;]*", line):
        if not is_missing(mark[0]):
            return line[: mark.start()].rstrip()
    return line


def _first_row(lines: Sequence[tuple[int, str]]) -> int | None:
    """The index of the first line below the title and the header, if there is one.

    A damaged first row must not pass for a header, so a line that looks like a row is
    skipped only if words or a rule follow it before any row of sound numbers.
    """
    start = None
    for index, (_, line) in enumerate(lines):
        words = re.split(r"[\s,;]+", line.strip().replace('"', ""))
        values = [Dialect(None).number(word) for word in words]
        if None not in values and not all(map(is_missing, words)):
            return index if start is None else start
        first = next(filter(None, words), "")
        begins_as_number = re.match(r"\W*\d|\w?\.\d", first) or is_missing(first)
        labelled = len(words) > 1 and None not in values[1:] and any(words[1:])
        if _is_rule(line) or not (begins_as_number or labelled):
            start = None
        elif start is None:
            start = index
        elif index - start > 100:  # these are rows with a column of text
            break
    return start


def _is_rule(line: str) -> bool:
    return bool(re.fullmatch(r"\s*[-=_]{3}[-=_\s]*", line))


def _numbers_the_columns(cells: list[str]) -> bool:
    """Whether this is the header that pandas gives to columns without names."""
    numbers = cells[1:] if cells[0] == "" else cells if len(cells) > 2 else []
    return bool(numbers) and numbers == [str(i) for i in range(len(numbers))]


def _parse(
    lines: Sequence[tuple[int, str]], dialect: Dialect, headers: Sequence[str], path: Path
) -> Table:
    first_cells = dialect.split(lines[0][1])
    width = len(first_cells)
    limits.check(width * len(lines), limits.VALUES, f"the numbers in {path}", "Split it.")
    values = array.array("d")
    texts: dict[int, tuple[int, str]] = {}
    gaps: dict[int, tuple[int, str]] = {}
    filled = 0  # columns beyond this are only the trace of trailing delimiters
    for row, (number, line) in enumerate(lines):
        cells = dialect.split(line)
        while cells and not cells[-1] and len(cells) > width:
            cells.pop()
        if len(cells) != width and (len(cells) > width or any(first_cells[len(cells) :])):
            raise InputError(
                f"{path}, line {number}: {len(cells)} columns where {width} should be, as "
                f"on line {lines[0][0]}. Give every row the same columns."
            )
        for column, cell in enumerate(cells + [""] * (width - len(cells))):
            value = dialect.number(cell)
            if value is None:
                texts.setdefault(column, (row, cell))
            elif not math.isfinite(value):
                gaps.setdefault(column, (row, cell))
            elif dialect.decimal_comma and re.fullmatch(r"\W?\d{1,3}\.\d{3}", cell):
                raise InputError(
                    f"{path}, line {number}: in a file with decimal commas, the point in "
                    f"{cell!r} could mark thousands. Use one decimal mark, and no other."
                )
            values.append(math.nan if value is None else value)
            if cell and column >= filled:
                filled = column + 1
    names = _names(headers, dialect, filled, width)
    return Table(
        str(path),
        np.array(values).reshape(-1, width)[:, : max(filled, len(names), 1)],
        names,
        [number for number, _ in lines],
        texts,
        gaps,
    )


def _names(headers: Sequence[str], dialect: Dialect, count: int, width: int) -> list[str]:
    """The first of the headers that has a name for each column."""
    for header in headers:
        bare = re.sub(r"\s*[\[(][^\[(]*[\])]", "", header)
        for cells in dialect.split(header), bare.split("\t"), bare.split():
            names = [clean_name(cell.strip("\"' ")) for cell in cells]
            while len(names) > count and not names[-1]:
                names.pop()
            if count <= len(names) <= width:
                return names
    return []


def _check_single_column(table: Table, first: str, comments: set[int]) -> None:
    """In one column, a blank line or a count at the top could shift every value."""
    rows = len(table.values)
    if rows > 3 and first.strip(" \t,;") == str(rows - 1):
        raise InputError(
            f"{table.place(0)}: {rows - 1} looks like a count of its rows. Remove it; or, "
            f"if it is a value, write it as {rows - 1}.0."
        )
    if blank := set(range(table.lines[0], table.lines[-1])) - set(table.lines) - comments:
        logger.warning(
            "%s, line %d is blank. Check that no value is missing there.",
            table.source,
            min(blank),
        )
