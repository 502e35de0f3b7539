"""The option ``spectrum``, which may name a file."""

import math
import os
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from qg_likelihood._support import files, options
from qg_likelihood._support.arrays import Array, is_increasing
from qg_likelihood.errors import InputError, logger
from qg_likelihood.fields.binned.bins import PAIR_ORDERS
from qg_likelihood.fields.spectra import SPECTRA, Spectrum, find_spectrum
from qg_likelihood.fields.spectra.table import TableSpectrum
from qg_likelihood.readers.delimited import clean_name
from qg_likelihood.readers.table import Table, read_table, table_of_columns
from qg_likelihood.readers.temperature import KELVINS, temperature_unit

#: What a table may hold, as the factor by which that exceeds the power at ℓ or k.
_CONVENTIONS: dict[str, Callable[[Array], Array]] = {
    "plain": np.ones_like,
    "C_ell": np.ones_like,
    "D_ell": lambda ell: ell * (ell + 1) / (2 * math.pi),
    "Delta2": lambda k: k**3 / (2 * math.pi**2),
}
_WAVENUMBERS = ("l", "ell", "\u2113", "k")
_HEALPIX_NAMES = {"temperature": "TT", "gradient": "EE", "curl": "BB", "g-t": "TE"}
_HEALPIX_NAMES |= {"c-t": "EB", "c-g": "TB"}  # as healpy orders them
# These match a label in lower case, with l for ell, and with only its letters and digits.
_IS_D_ELL = r"(tt|ee)?dl.*|d(tt|ee|\d\d)|ll1(cl?(tt|ee|\d*)2pi|2picl?).*"
_IS_SCALED = r"(ll1|[lk][23]?)(2pi2?)?(cl?|pk?)(tt|ee)?\d*(pi2?)?|delta(2|sq).*"
_IS_LOG = r"(ln|log|lg)(10)?(l|k|c|cl|dl|p|pk)\d*"
_IS_OF_CMB = r"(t|e|b|p|d|phi){2}"
_IS_OF_LENSING = r"pp|dd|[pd][te]|[te][pd]|.*(phi|lens\d).*"
_IS_NO_SPECTRUM = r"d[dc]l|err(or|up|down)?|sigma|bestfit|[lk]m(in|ax)"
_SAYS_SCALED = r"\bD_?\{?\\?(el)?l\b|[l\u2113] *\+ *1 *\)|\bTT\b|\bDelta\W*2"
_SPELLED = str.maketrans({"π": "pi", "δ": "delta", "²": "2"})
_BY_CLASS = "[l(l+1)/2pi] C_l's"
#: From ℓ = 2 to 30 the CMB's D_ℓ is about flat, so C_ℓ falls by 155. This is halfway.
_FALL_OF_C_ELL = math.sqrt(30 * 31 / 6)


@dataclass(frozen=True, kw_only=True)
class TableBlock:
    """All that a block ``spectrum`` can say of a table. Each attribute is one of its keys.

    Attributes
    ----------
    file
        A path, or the rows themselves. None leaves the table to the bundle.
    convention, columns, order
        What the numbers are, and which to take. They go before what the file says.
    unit
        The map's unit of temperature, to which the table is converted from its own.
    pivot
        The wavenumber that a tilt leaves alone.
    """

    file: Any = None
    convention: str | None = None
    columns: Any = None
    order: Any = None
    unit: str | None = None
    pivot: float | None = None

    @classmethod
    def take(cls, block: dict[str, Any]) -> Self:
        """Take these keys out of a block, and leave the others."""
        return cls(**{key.name: block.pop(key.name, None) for key in fields(cls)})

    @classmethod
    def from_option(cls, value: str | Mapping[str, Any]) -> Self:
        """From a file's name, or a block without parameters, which may be YAML text."""
        if not isinstance(value := _parsed(value), Mapping):
            return cls(file=value)
        options.choice(value.get("model", "table"), ["table"], "model for a file")
        block = {key: entry for key, entry in value.items() if key != "model"}
        return options.build(cls, block, "key of a table (its parameters go under params)")

    def to_options(self) -> dict[str, Any]:
        """The block ``spectrum`` that says the same."""
        return {"model": "table"} | {k: v for k, v in vars(self).items() if v is not None}

    def read(self, folder: Path | None = None) -> TableSpectrum:
        """The plain power. A relative path is tried from `folder` first."""
        pivot = None if self.pivot is None else options.positive(self.pivot, "pivot")
        if self.file is None:
            if other := self.to_options().keys() - {"model", "pivot"}:
                raise InputError(
                    f"{min(other)} describes a table's `file`; give that as well."
                )
            return TableSpectrum(None, pivot)
        table, all_labels, header = _labelled_table(self.file, folder)
        columns = _columns(table, all_labels, self)
        rows, labels = _checked_rows(table, columns), [all_labels[i] for i in columns]
        for label in labels:
            if re.fullmatch(_IS_LOG, _letters(label)):
                raise InputError(
                    f"{table.source} has a column {label}. Give the wavenumber and the "
                    f"power themselves, and not their logarithms."
                )
        by_camb = _is_by_camb(table, all_labels)
        if self.convention is not None:
            names = [options.choice(self.convention, _CONVENTIONS, "convention")]
        else:
            all_d_ell = by_camb or _BY_CLASS in header
            names = _conventions(table.source, labels[1:], header, all_d_ell)
        rows[:, 1:] /= np.column_stack([_CONVENTIONS[name](rows[:, 0]) for name in names])
        unit = _unit(table, all_labels, labels[1:], header, by_camb)
        if self.unit is not None:
            wanted = options.choice(self.unit, KELVINS, "unit of the spectrum")
            if unit is None:
                raise InputError(
                    f"{table.source} does not say its own unit, so it cannot be converted "
                    f"to {wanted}. Begin it with a line such as `# in uK^2`, or leave "
                    f"`unit` out."
                )
            rows[:, 1:] *= (KELVINS[unit] / KELVINS[wanted]) ** 2
        in_order = self.columns is not None or self.order
        return TableSpectrum(rows, pivot, () if in_order else labels[1:], self.unit or unit)


def read_spectrum(value: Any, python_path: files.PathLike | None = None) -> Spectrum:
    """A theory's spectrum: a name, or a block such as ``{model: table, file: cl.txt}``.

    The block may be given as YAML text.
    """
    if not isinstance(value := _parsed(value), Mapping):
        return find_spectrum(value, python_path)
    if value.get("model", "table" if "file" in value else None) == "table":
        return TableBlock.from_option(value).read()
    options.check_keys(
        value, "key of spectrum (its parameters go under params)", ("model",)
    )
    return find_spectrum(value["model"], python_path)


def names_table(text: str) -> bool:
    """Whether ``--spectrum`` is a table's file or block, rather than a model's name."""
    if text == "table" or _is_block(text) or files.expand_home(text).is_file():
        return True
    return text not in SPECTRA and not re.fullmatch(r".+:\w+", text)


def _is_block(value: Any) -> bool:
    return isinstance(value, str) and value.lstrip().startswith("{")


def _parsed(value: Any) -> Any:
    return options.parse_yaml(value, "the option spectrum") if _is_block(value) else value


def _labelled_table(source: Any, folder: Path | None) -> tuple[Table, Sequence[str], str]:
    """A table with a column of wavenumbers, each column's label, and all of the header."""
    path = None
    if isinstance(source, str | os.PathLike):
        path = files.find(source, "spectrum file", beside=folder)
    if path and files.is_fits(path):
        table, header = _fits_table(path)
        labels: Sequence[str] = [_HEALPIX_NAMES.get(name, name) for name in table.names]
        from_zero = not set(labels) & set(_WAVENUMBERS)
    else:
        table, header = read_table(path or source, "spectrum"), ""
        if path and table.lines:
            lines = re.split(r"\r\n?|\n", files.read_text(path))
            header = "\n".join(lines[: table.lines[0] - 1])
        labels = [re.sub(r"^\d+:", "", label) for label in _labels(table)]  # CLASS's 2:TT
        from_zero = table.width == 1 and _starts_at_monopole(table.numbers([0]))
    names = [*map(clean_name, labels)]
    if not from_zero:
        return replace(table, names=names if table.names else ()), labels, header
    logger.info(
        f"{table.source} has no column of ell. Its rows count from 0, as healpy's do."
    )
    values = np.column_stack([np.arange(len(table.values)), table.values])
    return Table(table.source, values, ["ell", *names]), ["ell", *labels], header


def _fits_table(path: Path) -> tuple[Table, str]:
    """The first table, and its units. HEALPix's format holds C_ℓ from ℓ = 0."""
    with files.open_fits(path) as hdus:
        hdu = next((hdu for hdu in hdus if not hdu.is_image), None)
        if hdu is None or "ORDERING" in hdu.header:
            raise InputError(f"{path} holds no spectrum. Write one with healpy.write_cl.")
        columns = {name: hdu.data[name] for name in hdu.columns.names}
        units = " ".join(str(column.unit) for column in hdu.columns)
        return table_of_columns(str(path), columns), units


def _starts_at_monopole(powers: Array) -> bool:
    """Whether one column is healpy's: it has no monopole, or anafast's 3 nside rows."""
    if is_increasing(powers[:, 0]):  # the wavenumbers, without their powers
        return False
    nside, rest = divmod(len(powers), 3)
    by_anafast = not rest and nside > 1 and nside.bit_count() == 1
    return by_anafast or powers[0, 0] < 1e-3 * powers.max()


def _is_by_camb(table: Table, labels: Sequence[str]) -> bool:
    """Whether it has CAMB's header, and D_ℓ below it. Planck's best fits are CAMB's."""
    if len(labels) < 3 or labels[0] != "L" or labels[1] not in ("TT", "TxT"):
        return False
    ell, tt = table.numbers([0, 1]).T
    return bool(tt.max() <= _FALL_OF_C_ELL * tt[ell >= min(30, ell.max())].max())


def _unit(
    table: Table,
    all_labels: Sequence[str],
    labels: Sequence[str],
    header: str,
    by_camb: bool,
) -> str | None:
    """The unit of temperature whose square these columns are in, if the file tells."""
    if by_camb or _BY_CLASS in header:
        if not set(labels) <= {"TT", "TE", "EE", "TxT", "TxE", "ExE"}:
            return None
        if "dimensionless" in header and _BY_CLASS in header:
            return "dT/T"
    # CAMB's default is µK², in which the plateau is 10³. In its other units that is 10⁻⁹.
    is_large = by_camb and table.values[:, 1].max() > 1
    by_custom = is_large or "ddl" in map(_letters, all_labels)
    return temperature_unit(header, squared=True) or ("uK" if by_custom else None)


def _labels(table: Table) -> Sequence[str]:
    """The header of each column with its brackets, which may hold l + 1 or a pair."""
    if table.layout and table.names:
        for line in table.layout.header, *table.layout.other_headers:
            bare = re.sub(r"\s+[\[(][^\[(]*[\])]|\[[^\[]*[a-zA-Z][^\[]*\]", "", line)
            for cells in table.layout.dialect.split(bare.rstrip(",;\t ")), bare.split():
                if len(cells) == table.width and clean_name(cells[-1]) == table.names[-1]:
                    return [cell.strip("\"'#$ ") for cell in cells]
    return table.names or [""] * table.width


def _columns(table: Table, labels: Sequence[str], block: TableBlock) -> list[int]:
    """That of the wavenumber, and those of the pairs in the order 11, 12, .., 22, .."""
    every = table.unindexed
    first = next((i for i in every if table.name(i) in _WAVENUMBERS), every[0])
    others = [i for i in every if i != first and not table.holds_words(i)]
    letters = [*map(_letters, labels)]
    rest = [i for i in others if not re.fullmatch(_IS_NO_SPECTRUM, letters[i])] or others
    if (wanted := block.columns) is not None:
        listed = wanted if isinstance(wanted, list | tuple) else [wanted]
        rest = [table.find(column, "columns") for column in listed]
    elif {"ee"} < {letters[i] for i in rest} and all(
        re.fullmatch(_IS_OF_CMB, letters[i]) for i in rest
    ):
        rest = [i for i in rest if letters[i] in ("tt", "te", "ee")]
    count = (math.isqrt(8 * len(rest) + 1) - 1) // 2  # of tracers
    a, b = np.triu_indices(count)
    if len(a) != len(rest) or count < 2:
        return [first, *rest]
    if block.order is not None:
        order = options.mapping(block.order, "the order of a table", "{pairs: by_column}")
        options.check_keys(order, "key of the table's order", ("pairs",))
        name = options.choice(order["pairs"], PAIR_ORDERS, "order of pairs")
        places = np.lexsort(PAIR_ORDERS[name](a, b)[::-1]).argsort()
        return [first, *(rest[place] for place in places)]
    pairs = [_pair_in(labels[column]) for column in rest]
    if wanted is not None or not all(pairs) or len(set(pairs)) < len(pairs):
        return [first, *rest]
    if len({tracer for pair in pairs for tracer in pair}) > count:
        if len({re.sub(r"\d", "", labels[column]) for column in rest}) > 1:
            return [first, *rest]  # of several samples, which the field may know by name
        raise InputError(
            f"the header of {table.source} names more than {count} tracers, but lacks some "
            f"of their pairs. Give a column for every pair, with zeros if need be."
        )
    return [first, *(column for _, column in sorted(zip(pairs, rest, strict=True)))]


def _pair_in(label: str) -> tuple[int, ...]:
    """The two numbers in a label such as C12, bin_2_1 or C(1,2); or else none."""
    numbers = re.findall(r"\d+", re.sub(r"(?i)\+ *1|2\W*(pi|π)", "", label))
    digits = list(numbers[0]) if len(numbers) == 1 else numbers
    return tuple(sorted(map(int, digits))) if len(digits) == 2 else ()


def _letters(label: str) -> str:
    spelled = re.sub(r"ell|\u2113", "l", label.lower()).translate(_SPELLED)
    return re.sub(r"[^a-z0-9]", "", spelled.replace("mathcal", ""))


def _conventions(
    source: str, labels: Sequence[str], header: str, all_d_ell: bool
) -> list[str]:
    """What the header says that each column of power holds."""
    rest = [_letters(label) for label in labels]
    names = [
        "D_ell" if all_d_ell or re.fullmatch(_IS_D_ELL, label) else "plain"
        for label in rest
    ]
    advice = (
        "State it, as in {file: FILE, convention: plain}: `plain` for "
        "C_l or P(k), `D_ell` for l (l + 1) C_l / 2 pi, or `Delta2` for k^3 P / 2 pi^2."
    )
    for label, letters, name in zip(labels, rest, names, strict=True):
        if all_d_ell and re.fullmatch(_IS_OF_LENSING, letters):
            raise InputError(
                f"the column {label} of {source} is of the lensing potential, times a "
                f"power of l. Write a table of ell and the C_ell of your map."
            )
        if name == "plain" and re.fullmatch(_IS_SCALED, letters):
            raise InputError(
                f"{source} has a column {label}, but a table holds the wavenumber and the "
                f"plain power. What is it? {advice}"
            )
    said = re.search(_SAYS_SCALED, header, re.I)
    if "D_ell" in names:
        logger.info(f"{source}: converting D_ell to C_ell.")
    elif said and not all(re.match("cl|pk", label) for label in rest):
        logger.warning(
            f"{source} is taken for the plain power, but its header says {said[0]!r}, as "
            f"those of scaled spectra do. {advice}"
        )
    return names


def _checked_rows(table: Table, columns: Sequence[int]) -> Array:
    rows = table.numbers(columns)
    rows = rows[1:] if rows[0, 0] == 0 else rows  # no field takes the monopole
    if min(rows.shape) < 2 or not is_increasing(np.append(0, rows[:, 0])):
        raise InputError(
            f"{table.source} must have two or more rows, "
            f"each with a wavenumber above the last, and then the power."
        )
    return rows.copy()
