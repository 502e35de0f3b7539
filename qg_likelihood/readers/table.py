"""One reader for tables of numbers, however they were saved."""

import array
import math
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qg_likelihood._support import files, limits
from qg_likelihood._support.arrays import NPY_MARK, Array, as_floats, parse_npy
from qg_likelihood.errors import InputError, logger
from qg_likelihood.readers import delimited
from qg_likelihood.readers.delimited import Dialect, Reading, TextLayout, how_to_skip

_PLAIN = re.compile(r"[-+.0-9eE \t,;]+")
_INDEX_NAME = re.compile(r"|index|unnamed: 0|row|id|i|no?|seed|mock|reali[sz]ation")
_AS_SPACES = bytes.maketrans(b"\t\r\n,;", b"     ")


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
    layout
        The text that it came from, if it did.
    turned
        Whether its rows are the file's columns.
    reading
        What the user has said of it, if it is a table of pixels.
    """

    source: str
    values: Array
    names: Sequence[str] = ()
    lines: Sequence[int] = ()
    texts: dict[int, tuple[int, str]] = field(default_factory=dict)
    layout: TextLayout | None = None
    turned: bool = False
    reading: Reading | None = None

    @property
    def width(self) -> int:
        """The number of columns."""
        return int(self.values.shape[1])

    @property
    def unindexed(self) -> range:
        """All columns, but for one that labels the rows."""
        return range(1 if self.has_index() else 0, self.width)

    @property
    def comments(self) -> str:
        """The lines nearest above the rows, which may be a header."""
        return "\n".join(self.layout.other_headers) if self.layout else ""

    def how_to_skip(self, row: int) -> str:
        """How to leave a row out, for a message."""
        if not self.lines:
            return "save the array without it"
        return how_to_skip(self.lines[row], self.reading)

    def place(self, row: int) -> str:
        """The file and the line of a row, to begin a message with."""
        where = f"line {self.lines[row]}" if self.lines else f"row {row}"
        return f"{self.source}, {f'value {row} of a row' if self.turned else where}"

    def name(self, column: int) -> str:
        """A column's name, or "" if it has none."""
        return self.names[column] if self.names else ""

    def title(self, columns: Sequence[int]) -> str:
        """Some columns, for a message."""
        names = " + ".join(self.name(column) or str(column) for column in columns)
        return f"the {'row' if self.turned else 'column'} {names}"

    def is_text(self, column: int) -> bool:
        """Whether a column holds text, and is not one of numbers with a slip among them."""
        return column in self.texts and bool(np.isnan(self.values[:, column]).mean() > 0.5)

    def holds_words(self, column: int) -> bool:
        """Not so for numbers in a style that is refused, as reading them will explain."""
        return self.is_text(column) and not re.match(r"\W*\d", self.texts[column][1])

    def cells(self, column: int) -> list[str]:
        """A column as it was written, with "" for what is missing."""
        if self.layout is None:
            return [f"{value:.12g}" for value in self.values[:, column]]
        cells = (self.layout.cell(row, column) for row in range(len(self.layout.rows)))
        return ["" if delimited.is_missing(cell) else cell for cell in cells]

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
        cell = self.layout.cell(row, column) if self.layout else str(values[row, position])
        remedy = "Correct it"
        if column in self.texts:
            remedy = delimited.remedy_for(cell, self.lines[row], self.reading)
        elif self.reading and cell:
            remedy = f"If it marks a missing value, pass --missing={values[row, position]}"
        problem = f"{cell!r} is not a finite number" if cell else "a cell is empty"
        raise InputError(f"{self.place(row)}: {problem}. {remedy}.")

    def find(self, wanted: Any, option: str) -> int:
        """The column with this name, in any letter case, or at this position from 0."""
        cleaned = delimited.clean_name(str(wanted))
        matches = [i for i, name in enumerate(self.names) if name == cleaned]
        if isinstance(wanted, str) and len(matches) == 1:
            return matches[0]
        if re.fullmatch(r"\d{1,9}", str(wanted)) and int(wanted) < self.width:
            return int(wanted)
        raise InputError(
            f"{self.source} has no single column {wanted!r}. Set {option} to one of "
            f"{self.columns_text()}."
        )

    def columns_text(self) -> str:
        """The columns, for a message."""
        if not self.names or len(self.names) > 20:
            return f"0 to {self.width - 1}"
        return ", ".join(f"{i} ({name or 'no name'})" for i, name in enumerate(self.names))

    def counts_rows(self, column: int) -> bool:
        """Whether a column runs 0, 1, 2, .. or 1, 2, 3, .. down the rows."""
        values = self.values[:, column]
        counted = range(len(values))
        return values[0] in (0, 1) and np.array_equal(values - values[0], counted)

    def has_index(self) -> bool:
        """Whether the first column labels the rows.

        It does if it is all text, or whole numbers under a name such as ``index`` or none.
        """
        if self.width < 2:
            return False
        first = self.values[:, 0]
        if 0 in self.texts:
            return bool(np.isnan(first).all())
        named = bool(self.names and _INDEX_NAME.fullmatch(self.names[0]))
        return named and are_whole(first) and len(np.unique(first)) == len(first)


def read_table(
    source: files.PathLike | ArrayLike,
    name: str,
    folder: Path | None = None,
    *,
    remedy: str = "Give a table of rows and columns.",
    pixels: Reading | None = None,
) -> Table:
    """Read a text or ``.npy`` file, gzipped or not, or take an array.

    `name` is what to call it in messages, and a relative path is tried from `folder` first.
    An array of more than two axes is refused with the `remedy`.

    A table of `pixels` may have any number of axes. It may hold whole numbers, which makes
    ``3,25`` ambiguous, and rows that are masked throughout.
    """
    if isinstance(source, str | os.PathLike):
        path = files.find(source, f"{name} file", beside=folder)
        start = files.first_bytes(path)
        if not (start.startswith(NPY_MARK) or path.suffix.lower() == ".npy"):
            return _from_text(path, pixels)
        source, name = _read_npy(path, pixels), str(path)
    size = getattr(source, "size", 0)
    limits.check(size, limits.VALUES, f"the numbers in {name}", "Split it.")
    with np.errstate(all="ignore"):
        values = as_floats(source, name)
    if not values.ndim or not values.size:
        raise InputError(f"{name} holds no table of numbers; its shape is {values.shape}.")
    if values.ndim > 2 and not pixels:
        raise InputError(f"{name} has shape {values.shape}. {remedy}")
    return Table(name, values[:, None] if values.ndim == 1 else values, reading=pixels)


def read_numbers(
    source: Any, name: str, folder: Path | None, *, gaps: bool = False
) -> Array:
    """A text or ``.npy`` file of finite numbers, or an array, without pandas' index.

    With `gaps`, a missing cell is NaN.
    """
    table = read_table(source, name, folder)
    return table.numbers(table.unindexed, gaps=gaps)


def table_of_columns(source: str, columns: Mapping[str, Any]) -> Table:
    """Named columns, as in a structured array, FITS or HDF5. Those of text are left out."""
    numeric = {
        name.lower(): values
        for name, column in columns.items()
        if (values := np.asarray(column)).ndim == 1 and values.dtype.kind in "iuf"
    }
    if not numeric or not len(next(iter(numeric.values()))):
        raise InputError(
            f"{source} has no column of numbers. Check that it is the right file."
        )
    return Table(source, np.column_stack(list(numeric.values())).astype(float), [*numeric])


def are_whole(values: Array) -> bool:
    """Whether all these numbers are integers."""
    return bool((np.isfinite(values) & (values == np.rint(values))).all())


def _read_npy(path: Path, pixels: Reading | None) -> np.ndarray:
    if pixels and pixels.skipped:
        raise InputError(f"{path} is an array, which has no lines; leave --skip-line out.")
    content = files.read_bytes(path)
    try:
        return parse_npy(content)
    except InputError as error:
        raise InputError(
            f"{path} is not a .npy array of numbers ({error}). Write it with numpy.save."
        ) from None


def _from_text(path: Path, reading: Reading | None) -> Table:
    _check_size(path)
    layout = delimited.find_layout(files.read_text(path), path, reading)
    lines, dialect = layout.rows, layout.dialect
    first_cells = dialect.split(lines[0][1])
    width = max(1, len(first_cells))
    limits.check(width * len(lines), limits.VALUES, f"the numbers in {path}", "Split it.")
    values = array.array("d")
    texts: dict[int, tuple[int, str]] = {}
    filled = 0  # columns beyond this are only the trace of trailing delimiters
    for row, (number, line) in enumerate(lines):
        if len(plain := _plain_numbers(line, dialect)) == width:
            values.extend(plain)
            filled = width
            continue
        cells = dialect.split(line)
        while cells and not cells[-1] and len(cells) > width:
            cells.pop()
        if len(cells) != width and (len(cells) > width or any(first_cells[len(cells) :])):
            raise InputError(
                f"{path}, line {number}: {len(cells)} columns where {width} should be, as "
                f"on line {lines[0][0]}. Every row needs the same columns; if this is no "
                f"row, {how_to_skip(number, reading)}."
            )
        for column, cell in enumerate(cells + [""] * (width - len(cells))):
            value = dialect.number(cell)
            if value is None:
                texts.setdefault(column, (row, cell))
            elif dialect.decimal_comma and re.fullmatch(r"\W?\d{1,3}\.\d{3}", cell):
                raise InputError(
                    f"{path}, line {number}: in a file with decimal commas, the point in "
                    f"{cell!r} could mark thousands. Use one decimal mark, and no other."
                )
            values.append(math.nan if value is None else value)
            if cell and column >= filled:
                filled = column + 1
    names = layout.names(max(filled, 1), width) or _names_around_clock(layout, width)
    table = np.frombuffer(values).reshape(-1, width)[:, : max(filled, len(names), 1)]
    if table.shape[1] == 1:
        _check_single_column(layout, path, reading)
    numbers = [line.number for line in lines]
    return Table(str(path), table, names, numbers, texts, layout, reading=reading)


def _plain_numbers(line: str, dialect: Dialect) -> list[float]:
    """A row's numbers if they are all finite and plain, as most are; and else none."""
    if dialect.decimal_comma or not _PLAIN.fullmatch(line):
        return []
    try:
        numbers = list(map(float, line.split(dialect.delimiter)))
    except ValueError:
        return []
    return numbers if math.isfinite(sum(numbers)) else []


def _names_around_clock(layout: TextLayout, width: int) -> list[str]:
    """Between spaces, a date and its time of day are two cells under one name."""
    cells = layout.dialect.split(layout.rows[0].text)
    clocks = [i for i, cell in enumerate(cells) if i and re.match(r"\d\d?:\d\d", cell)]
    names = layout.names(width - 1, width - 1) if clocks else []
    return [*names[: clocks[0]], "", *names[clocks[0] :]] if names else []


def _check_single_column(layout: TextLayout, path: Path, reading: Reading | None) -> None:
    """In one column, a blank line or a count at the top could shift every value."""
    (number, first), count = layout.rows[0], len(layout.rows) - 1
    stated = reading and reading.skipped is not None
    if count > 2 and first.strip(" \t,;") == str(count) and not stated:
        otherwise = "pass --skip-line none" if reading else f"write it as {count}.0"
        raise InputError(
            f"{path}, line {number}: {count} looks like a count of its rows. If so, "
            f"{how_to_skip(number, reading)}; if it is a value, {otherwise}."
        )
    for number in layout.gaps[:1]:
        logger.warning(
            f"{path}, line {number} is blank or only ###. Check that no value is missing."
        )


def _check_size(path: Path) -> None:
    """Count the lines and cells as the file is unpacked, and stop at the first too many."""
    remedy = "Save it with numpy.save as a .npy file, or split it."
    feeds = returns = words = delimiters = line = 0
    for piece in files.read_pieces(path):
        piece = piece.replace(b"\0", b"")  # which leaves the digits of UTF-16
        feeds, returns = feeds + piece.count(b"\n"), returns + piece.count(b"\r")
        limits.check(max(feeds, returns), limits.TEXT_LINES, f"the lines in {path}", remedy)

        end = max(piece.rfind(b"\n"), piece.rfind(b"\r"))
        line = len(piece) + (line if end < 0 else -1 - end)
        limits.check(line, limits.TEXT_LINE_BYTES, f"the bytes in a line of {path}", remedy)

        blank = np.frombuffer(piece.translate(_AS_SPACES), np.uint8) == ord(" ")
        words += int(np.count_nonzero(blank[1:] > blank[:-1]))
        delimiters += max(map(piece.count, (b",", b";", b"\t")))  # cells may be empty
        cells = max(words, delimiters)
        limits.check(cells, limits.TEXT_CELLS, f"the cells in {path}", remedy)
