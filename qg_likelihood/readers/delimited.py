"""Delimited text: which lines are a table's rows, and how each splits into numbers."""

import csv
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from qg_likelihood._support.text import shell
from qg_likelihood.errors import InputError, logger, naming

# The last two are spreadsheets' errors, such as #N/A and #DIV/0!, in any language.
_MISSING = re.compile(
    r"|[+-]?nan|na|n/a|<na>|null|none|#n/?[adv]|(?-i:#¡?[A-Z/0]+[!?])", re.I
)
_NUMBER = re.compile(r"[+-]?((\d+(\.\d*)?|\.\d+)([dDeE][+-]?\d+)?|(?ai:inf(inity)?))")
_EXPONENTS = str.maketrans("dD", "ee")
_WITH_DECIMAL_COMMA = re.compile(r"[+-]?\d*,\d+([dDeE][+-]?\d+)?")
_WITH_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_ONLY_A_DECIMAL_COMMA = re.compile(r"-0,|,0\d")  # no whole number is written -0 or 05

_SAMPLE = 2000  # rows that decide the dialect
_COMMENT_MARKS = ("#", "%", "!", "//", '"#', "```")
_UNIT = re.compile(
    r"-?|[\[(].*[\])]|%|°.|[kmn]?(m|s|g|k|v|w|jy|hz|pc)|mpc|d|days?|h|yr|mag|deg|arcmin|"
    r"adu|ppm|utc|\w+(/\w+)+|\w+\^.+",
    re.I,
)
# The type of a column: in an RDB file, such as the USGS's; in Fortran; or by its name.
_TYPE = re.compile(
    r"\d*[nsdm]|[ai]\d+|[fedg]\d+\.\d+|(u?int|float|real|str|char|bool|datetime)\d*|"
    r"integer|long|double|string|text|date|numeric|object",
    re.I,
)
_DATE_IN_WORDS = re.compile(r"[a-z]{3} \d\d?,? \d{4}|\d [a-z]{3,9},? \d{4}", re.I)
_SHOWN = 80  # characters of a line in a message
_DATE = re.compile(r"\d{4}-\d\d[-\d:T .Z+]*$")


@dataclass(frozen=True, kw_only=True)
class Reading:
    """What the flags of ``measure`` say of a table of pixels.

    Attributes
    ----------
    marks
        What stands for a missing value: numbers such as -999, or words.
    marks_are_complete
        Whether any other number is a measurement, however much it looks like a mark.
    skipped
        The lines to leave out, from 1. If this is given, all other rows are data.
    """

    marks: Sequence[str] = ()
    marks_are_complete: bool = False
    skipped: Collection[int] | None = None


def how_to_skip(line: int, reading: Reading | None) -> str:
    """How to leave a line out: by a flag, where the reader has flags."""
    return f"pass --skip-line {line}" if reading else "start the line with #"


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
        reader = csv.reader([line], delimiter=self.delimiter, skipinitialspace=True)
        try:
            return [cell.strip() for cell in next(reader)]
        except csv.Error:
            return [line]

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


def has_thousands(cell: str) -> bool:
    """Whether a cell is a number with something between its thousands."""
    return bool(re.fullmatch(r"[+-]?\d{1,3}([\s.,']\d{3})+([.,]\d+)?", cell))


def remedy_for(cell: str, line: int, reading: Reading | None) -> str:
    """What to do about text where a number should be."""
    if re.fullmatch(r"\([\d.,]+\)|[\d.,]+-", cell):
        return "Write a negative number with a minus in front"
    if has_thousands(cell):
        return "Write nothing between thousands"
    if reading:
        return (
            f"If it marks a missing value, pass {shell(f'--missing={cell}')}. If the line "
            f"is a comment or holds units, {how_to_skip(line, reading)}"
        )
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
    elif _tabs_enclose_dates(rows, header):
        delimiter = "\t"
    elif any("," in row for row in rows) and not _commas_are_decimal(
        rows, header, whole_numbers
    ):
        delimiter = ","
    elif _tabs_delimit(rows):
        delimiter = "\t"
    cells = (cell for row in rows if "," in row for cell in Dialect(delimiter).split(row))
    with_comma = [c for c in cells if "," in c and _WITH_DECIMAL_COMMA.fullmatch(c)]
    if with_comma and all(map(_WITH_THOUSANDS.fullmatch, with_comma)) and delimiter != ";":
        raise InputError(
            f"the comma in {with_comma[0]!r} could mark decimals or thousands. Write a "
            f"point for decimals, and nothing between thousands."
        )
    return Dialect(delimiter, bool(with_comma))


def _tabs_enclose_dates(rows: Sequence[str], header: str) -> bool:
    """Whether tabs part the header and the rows alike, around a cell like Jan 5, 2020."""
    same_tabs = {row.count("\t") for row in rows} == {header.count("\t")} != {0}
    return same_tabs and "," not in header and bool(_DATE_IN_WORDS.search(rows[0]))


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
    may_count = len(rows) > 1 and len(set(first)) == len(rows) and first[0] == "0"
    if whole_numbers or may_count:
        example = next(row for row in rows if "," in row).strip()
        raise InputError(
            f"{example!r} could be one number with a decimal comma, or two. Write a point "
            f"for decimals, or add a header that names each column."
        )
    return True


class Line(NamedTuple):
    """A line of the file, and its number from 1."""

    number: int
    text: str

    @property
    def shown(self) -> str:
        """Its start, for a message."""
        return self.text if len(self.text) <= _SHOWN else f"{self.text[:_SHOWN]}.."


@dataclass(frozen=True)
class TextLayout:
    """The rows, how they are written, and the lines that may be their header.

    `gaps` are the lines among the rows that were skipped, but may be lost values.
    """

    rows: Sequence[Line]
    dialect: Dialect
    header: str
    other_headers: Sequence[str]
    gaps: Sequence[int]

    def cell(self, row: int, column: int) -> str:
        """As it was written. A row may lack its last cells, if they are empty."""
        cells = self.dialect.split(self.rows[row].text)
        return cells[column] if column < len(cells) else ""

    def names(self, fewest: int, most: int) -> list[str]:
        """The columns' names, if there is a header with so many.

        A comment may be the header, as `numpy.savetxt` writes it, or only prose. So if
        there are several, they must agree on which column is ξ.
        """
        own = self._names(self.header, fewest, most)
        found = (self._names(header, fewest, most) for header in self.other_headers)
        others = [names for names in found if names]
        if own or len({names.index("xi") for names in others if "xi" in names}) > 1:
            return own
        return max(others, key=lambda names: "xi" in names, default=[])

    def _names(self, header: str, fewest: int, most: int) -> list[str]:
        bare = without_brackets(header)
        for cells in self.dialect.split(header), bare.split("\t"), bare.split():
            names = [clean_name(cell) for cell in cells]
            while len(names) > fewest and not names[-1]:
                names.pop()
            if fewest <= len(names) <= most and any(names):
                return names
        return []


def find_layout(text: str, path: Path, reading: Reading | None) -> TextLayout:
    """Sort the lines. With a `reading`, a row may be empty or hold whole numbers."""
    text = text.replace("\N{MINUS SIGN}", "-")
    for mark in reading.marks if reading else ():
        if not is_number(mark):  # a word would make its row look like a title
            text = re.sub(rf"""(?<![^\s,;"']){re.escape(mark)}(?![^\s,;"'])""", "nan", text)
    lines, comments, empty = _sort_lines(text, (reading and reading.skipped) or ())
    start, dialect, width = _find_rows(lines, path, reading)
    rows = lines[start:]
    titles = [line for line in lines[:start] if not _is_rule(line.text)]
    if sum(_is_row_of(width, line.text, dialect) for line in titles[-200:]) > 2:
        raise InputError(
            f"{path}, line {titles[-1].number}: {titles[-1].shown!r} has no number, but "
            f"rows stand above and below it. If it is no row, "
            f"{how_to_skip(titles[-1].number, reading)}."
        )
    if titles:
        title = titles[-1]
        logger.info(f"{path}: the rows begin below line {title.number}, {title.shown!r}.")
    while len(titles) > 1 and _has_units(titles[-2:], dialect, width):
        titles.pop()

    first, last = rows[0].number, rows[-1].number
    among = [line for line in empty if first < line.number < last]
    # This is how pandas writes a row of NaN.
    masked = [line for line in among if len(dialect.split(line.text)) == width > 1]
    if reading and masked:
        count, top = len(masked), masked[0].number
        logger.warning(f"{path}: reading {count} empty row(s) as masked, from line {top}.")
        rows = sorted([*rows, *masked])

    above = [*titles[-1:], *(line for line in comments if line.number < first)]
    nearest = sorted(above, reverse=True)[:8]
    header = nearest[0].text if titles and nearest[0] is titles[-1] else ""
    others = [line.text for line in nearest]
    return TextLayout(rows, dialect, header, others, [line.number for line in among])


def _find_rows(
    lines: Sequence[Line], path: Path, reading: Reading | None
) -> tuple[int, Dialect, int]:
    """The index of the first row, the dialect, and the number of cells in a row."""
    start = _first_sound_row(lines)
    if start is None:
        raise InputError(f"{path} holds no numbers. Check that it is the right file.")
    with naming(f"{path}, line {lines[start].number}"):
        sample = [line.text for line in lines[start :: 1 + len(lines) // _SAMPLE]]
        above = lines[start - 1].text if start else ""
        dialect = find_dialect(sample, above, whole_numbers=bool(reading))
    if dialect.decimal_comma:
        logger.info(f"{path}: reading commas as decimal marks.")
    width = len(dialect.split(lines[start].text))
    while start and _is_damaged_row(lines[start - 1].text, dialect, width):
        if start > 1 and _has_types(lines[start - 2 : start], dialect, width):
            break
        start -= 1  # it must not pass for a title; reading it then says what is wrong
    if _labels_the_columns(lines[start : start + 2], dialect, path, reading):
        start += 1
    return start, dialect, width


def _sort_lines(
    text: str, skipped: Collection[int]
) -> tuple[list[Line], list[Line], list[Line]]:
    """The lines that hold something, the comments, and those that are as good as blank."""
    lines, comments, empty = [], [], []
    for number, line in enumerate(re.split(r"\r\n|\r|\n", text.rstrip("\x1a")), start=1):
        if number in skipped:
            continue
        line = line.lstrip("\ufeff")
        bare = line.strip()
        # A spreadsheet shows a cell that is too wide as ###.
        if not bare.strip(",;\t ") or re.fullmatch("#{3,}", bare):
            empty.append(Line(number, line))
        elif bare.startswith(_COMMENT_MARKS) and not is_missing(_words(bare)[0]):
            comments.append(Line(number, bare.lstrip('#%!/ "')))
        else:
            lines.append(Line(number, _without_comment(line) if "#" in line else line))
    return lines, comments, empty


def _without_comment(line: str) -> str:
    """Cut a line at a #, unless that begins a spreadsheet's error such as ``#N/A``."""
    for mark in re.finditer(r"#[^\s,;]*", line):
        if not is_missing(mark[0]):
            return line[: mark.start()].rstrip()
    return line


def _words(line: str) -> list[str]:
    """The pieces between all that could be a delimiter, for before the dialect is known."""
    return [word.strip("\"'") for word in re.findall(r"[^\s,;]+", line)] or [""]


def _count(line: str) -> tuple[int, int]:
    """How many of a line's words are numbers, and how many are text."""
    words = _words(line)
    others = [word for word in words if not _NUMBER.fullmatch(word)]
    return len(words) - len(others), sum(not is_missing(word) for word in others)


def _first_sound_row(lines: Sequence[Line]) -> int | None:
    """The first line with numbers, and with no more text than the last rows have."""
    tail = lines[max(len(lines) // 2, len(lines) - 200) :]
    counts = [count for line in tail if (count := _count(line.text))[0]]
    usual_text = min((text for _, text in counts), default=0)
    fewest = min(numbers for numbers, _ in counts) if usual_text else 1
    for index, line in enumerate(lines):
        numbers, text = _count(line.text)
        if numbers >= fewest and text <= usual_text:
            return index
    return None


def _is_damaged_row(line: str, dialect: Dialect, width: int) -> bool:
    """Whether a line just above the rows is more like them than like a title."""
    numbers, text = _count(line)
    if not text or not re.search(r"[^\W\d_]", line):
        return not _is_rule(line)
    first, *others = dialect.split(line)
    is_masked = len(others) == width - 1 > 0 and all(map(is_missing, others))
    if is_masked and re.search(r"\d", first):
        return any(others) or bool(_DATE.match(first))
    if numbers:
        return _is_row_of(width, line, dialect) or (numbers >= text and "." in line)
    has_a_word = re.search(r"[^\W\d_]{3}", line)
    return not has_a_word and bool(re.match(r"\W*\d|\w?\.\d", line.strip()))


def _is_row_of(width: int, line: str, dialect: Dialect) -> bool:
    """Whether a line has so many cells, and a number among them."""
    return len(dialect.split(line)) == width and _count(line)[0] > 0


def _has_units(lines: Sequence[Line], dialect: Dialect, width: int) -> bool:
    """Whether these two lines are a header and a row of units or types."""
    names, units = (dialect.split(line.text) for line in lines)
    are_units = len(names) == len(units) == width > 1 and all(map(_UNIT.fullmatch, units))
    return are_units or _has_types(lines, dialect, width)


def _has_types(lines: Sequence[Line], dialect: Dialect, width: int) -> bool:
    """Whether these two lines are a header and the type of each column."""
    names, types = (dialect.split(line.text) for line in lines)
    given = [cell for cell in types if cell]  # a line may end in a delimiter
    return len(names) >= width <= len(types) and all(map(_TYPE.fullmatch, given or [""]))


def _is_rule(line: str) -> bool:
    return bool(re.fullmatch(r"[-=_]{3}[-=_\s]*", line.strip()))


def _labels_the_columns(
    rows: Sequence[Line], dialect: Dialect, path: Path, reading: Reading | None
) -> bool:
    """Whether the first row is a header of numbers, as pandas writes them."""
    if len(rows) < 2:
        return False
    cells, below = (dialect.split(row.text) or [""] for row in rows)
    counting = [str(i) for i in range(len(cells))]
    if len(cells) > 1 and dialect.number(cells[0]) is None and cells[1:] == counting[:-1]:
        return True
    if len(cells) > 1 and not cells[0] and all(cells[1:]):  # the corner above an index
        return below[0] == "0" or cells[1:] == counting[:-1]
    if cells != counting or (reading and reading.skipped is not None):
        return False
    short, line = len(cells) <= (2 if reading else 1), rows[0].number
    if short and not all(cell.lstrip("-").isdecimal() for cell in below):
        remedy = "Delete the line, or write 0.0"
        if reading:
            remedy = f"Pass --skip-line none for values, and else --skip-line {line}"
        raise InputError(
            f"{path}, line {line}: {rows[0].text!r} could be values, or the header that "
            f"pandas writes. {remedy}."
        )
    return len(cells) > 2
