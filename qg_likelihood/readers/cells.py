"""From a line of text to its cells, and from a cell to its number."""

import csv
import re
from collections.abc import Sequence
from typing import NamedTuple

from qg_likelihood.errors import InputError

_MISSING = re.compile(
    r"|[+-]?nan|na|n/a|<na>|null|none|#(n/a|div/0!|name\?|null!|num!|ref!|value!)", re.I
)
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?|[+-]?inf(inity)?", re.I)
_SPELLINGS = str.maketrans({"d": "e", "D": "e", "\N{MINUS SIGN}": "-"})
_WITH_DECIMAL_COMMA = re.compile(r"[+\N{MINUS SIGN}-]?\d*(,\d+)?([de][+-]?\d+)?|nan?", re.I)
_WITH_THOUSANDS = re.compile(r"[+\N{MINUS SIGN}-]?[1-9]\d{0,2},\d{3}")
# No program writes a whole number as -0 or as 05.
_ONLY_A_DECIMAL_COMMA = re.compile(r"[\N{MINUS SIGN}-]0,|,0\d")


class Dialect(NamedTuple):
    """How a file writes its rows. A `delimiter` of None is any white space."""

    delimiter: str | None
    decimal_comma: bool = False

    def split(self, line: str) -> list[str]:
        """The cells of a line, without quotes or padding."""
        if self.delimiter is None:
            return [cell.strip("\"'") for cell in line.split()]
        if '"' not in line:
            return [cell.strip().strip("'") for cell in line.split(self.delimiter)]
        try:
            cells = next(
                csv.reader([line], delimiter=self.delimiter, skipinitialspace=True)
            )
        except csv.Error:
            return [line]
        return [cell.strip() for cell in cells]

    def number(self, cell: str) -> float | None:
        """The value of a cell: NaN if it marks a missing value, and None if it is text."""
        plain = cell.translate(_SPELLINGS)
        if self.decimal_comma:
            plain = plain.replace(",", ".")
        if _NUMBER.fullmatch(plain):
            return float(plain)
        return float("nan") if is_missing(cell) else None


def is_missing(cell: str) -> bool:
    """Whether a cell is empty, or is what some program writes for a missing value."""
    return bool(_MISSING.fullmatch(cell))


def find_dialect(rows: Sequence[str], header: str, *, whole_numbers: bool) -> Dialect:
    """The dialect of these rows of numbers.

    A row such as ``3,25`` is one number or two. Unless the header or the digits tell, it
    is refused; `whole_numbers` says whether two is a reading to reckon with at all.
    """
    delimiter = None
    if any(";" in row for row in rows):
        delimiter = ";"
    elif any("," in row for row in rows) and not _commas_are_decimal(
        rows, header, whole_numbers
    ):
        delimiter = ","
    elif all("\t" in row for row in rows) and not any(map(_has_two_in_a_cell, rows)):
        delimiter = "\t"  # unlike spaces, tabs can mark an empty cell
    cells = [cell for row in rows for cell in Dialect(delimiter).split(row)]
    with_comma = [cell for cell in cells if re.fullmatch(r"\W?[\d,]*,\d[\w+-]*", cell)]
    if with_comma and all(map(_WITH_THOUSANDS.fullmatch, with_comma)) and delimiter != ";":
        raise InputError(
            f"the comma in {with_comma[0]!r} could mark decimals or thousands. Write a "
            f"point for decimals, and nothing between thousands."
        )
    return Dialect(delimiter, bool(with_comma))


def _has_two_in_a_cell(row: str) -> bool:
    """Whether spaces, as well as tabs, stand between numbers."""
    return bool(re.search(r"\d +\W?\d|\d\s*\t\t+\s*\W?\d.*\t\t", row))


def _commas_are_decimal(rows: Sequence[str], header: str, whole_numbers: bool) -> bool:
    words = [row.split() for row in rows]
    if not all(_WITH_DECIMAL_COMMA.fullmatch(word) for row in words for word in row):
        # Rows with a column of text: numbers set apart by tabs still tell.
        return all(re.search(r"\d\t|\t\W?\d", row) and ",\t" not in row for row in rows)
    if max(map(len, words)) > 1 or any(map(_ONLY_A_DECIMAL_COMMA.search, rows)):
        return True
    if not all("," in row for row in rows):
        return True
    if header:
        return "," not in header
    first = [row.partition(",")[0].strip() for row in rows]
    if whole_numbers or (
        len(rows) > 1 and len(set(first)) == len(rows) and first[0] == "0"
    ):
        raise InputError(
            f"{rows[0].strip()!r} could be one number with a decimal comma, or two. "
            f"Write a point for decimals, or add a header that names each column."
        )
    return True
