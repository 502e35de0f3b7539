"""From a line of text to its cells, and from a cell to its number."""

import csv
import re
from collections.abc import Sequence
from typing import NamedTuple

from qg_likelihood.errors import InputError

# The last two are spreadsheets' errors, such as #N/A and #DIV/0!, in any language.
_MISSING = re.compile(
    r"|[+-]?nan|na|n/a|<na>|null|none|#n/?[adv]|(?-i:#¡?[A-Z/0]+[!?])", re.I
)
_NUMBER = re.compile(r"[+-]?((\d+(\.\d*)?|\.\d+)([dDeE][+-]?\d+)?|(?ai:inf(inity)?))")
_EXPONENTS = str.maketrans("dD", "ee")
_WITH_DECIMAL_COMMA = re.compile(r"[+-]?\d*,\d+([dDeE][+-]?\d+)?")
_WITH_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_ONLY_A_DECIMAL_COMMA = re.compile(r"-0,|,0\d")  # no whole number is written -0 or 05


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
        plain = cell.replace(",", ".") if self.decimal_comma else cell
        if is_number(plain):
            return float(plain.translate(_EXPONENTS))
        return float("nan") if is_missing(cell) else None


def is_number(cell: str) -> bool:
    """Whether a cell is a number with a decimal point, if any. Fortran's 1D-3 is one."""
    return bool(_NUMBER.fullmatch(cell))


def is_missing(cell: str) -> bool:
    """Whether a cell is empty, or is what some program writes for a missing value."""
    return bool(_MISSING.fullmatch(cell))


def remedy_for(cell: str) -> str:
    """What to do about text where a number should be."""
    if re.fullmatch(r"\([\d.,]+\)|[\d.,]+-", cell):
        return "Write a negative number with a minus in front"
    if re.fullmatch(r"[+-]?\d{1,3}([\s.,']\d{3})+([.,]\d+)?", cell):
        return "Write nothing between thousands"
    return "Correct it, or start the line with # if it is a comment or holds units"


def clean_name(name: str) -> str:
    """A column's name without its unit, its argument, TeX or capitals, and with ξ as xi."""
    bare = re.sub(r"[$\\#]", "", without_brackets(name)).strip("\"' \t").casefold()
    return bare.replace("ξ", "xi").replace("\N{MATHEMATICAL ITALIC SMALL XI}", "xi")


def without_brackets(header: str) -> str:
    """Remove units and arguments, as in ``r [Mpc]`` and ``xi(r)``."""
    return re.sub(r"[\[(][^\[(]*[\])]", "", header)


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
    elif _tabs_delimit(rows):
        delimiter = "\t"
    cells = [cell for row in rows for cell in Dialect(delimiter).split(row)]
    with_comma = [cell for cell in cells if _WITH_DECIMAL_COMMA.fullmatch(cell)]
    if with_comma and all(map(_WITH_THOUSANDS.fullmatch, with_comma)) and delimiter != ";":
        raise InputError(
            f"the comma in {with_comma[0]!r} could mark decimals or thousands. Write a "
            f"point for decimals, and nothing between thousands."
        )
    return Dialect(delimiter, bool(with_comma))


def _tabs_delimit(rows: Sequence[str]) -> bool:
    """Unlike spaces, tabs can mark an empty cell. But some files only align with them."""
    table = [Dialect("\t").split(row) for row in rows]
    if len({len(cells) for cells in table}) > 1 or len(table[0]) < 2:
        return False
    filled = [any(column) for column in zip(*table, strict=True)]
    words = (cell.replace(",", ".").split() for cells in table for cell in cells)
    shared = any(sum(map(is_number, cell)) > 1 for cell in words)
    return not shared and filled == sorted(filled, reverse=True)


def _commas_are_decimal(rows: Sequence[str], header: str, whole_numbers: bool) -> bool:
    words = [row.split() for row in rows]
    if not all(_WITH_DECIMAL_COMMA.fullmatch(w) for row in words for w in row if "," in w):
        return False
    if max(map(len, words)) > 1 or any(map(_ONLY_A_DECIMAL_COMMA.search, rows)):
        return True
    if header:
        return "," not in header
    first = [row.partition(",")[0].strip() for row in rows]
    if whole_numbers or (
        len(rows) > 1 and len(set(first)) == len(rows) and first[0] == "0"
    ):
        example = next(row for row in rows if "," in row).strip()
        raise InputError(
            f"{example!r} could be one number with a decimal comma, or two. Write a point "
            f"for decimals, or add a header that names each column."
        )
    return True
