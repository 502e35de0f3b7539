"""The option ``cuts``: which bins to use, as our rules or as CosmoSIS's entries."""

import configparser
import difflib
import os
import re
from collections.abc import Mapping
from decimal import Decimal
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from qg_likelihood._support import limits, options
from qg_likelihood._support.arrays import Array, Flags
from qg_likelihood._support.files import find, read_text
from qg_likelihood._support.text import first_few
from qg_likelihood.errors import InputError, logger, naming
from qg_likelihood.fields.binned import AngularField, BinnedField
from qg_likelihood.fields.binned.angular import UNITS
from qg_likelihood.fields.binned.bins import SPINS, statistic_named

_EXAMPLE = "{statistic: xi_minus, min: 4}"
_COSMOSIS_KEY = re.compile(r"angle_range_(.+)_(\d+)_(\d+)|cut_(.+)|data_sets", re.I)
_DEEPEST_INCLUDE = 10


class Rule(NamedTuple):
    """Of the `chosen` entries, keep those from `low` to `high`: by default none.

    Limits `by_cosmosis` are in the unit of a 2pt-FITS file, or else in arcmin.
    """

    chosen: Flags
    low: float = np.inf
    high: float = -np.inf
    by_cosmosis: bool = False


def read_cuts(cuts: Any, field: BinnedField, folder: Path | None = None) -> list[Rule]:
    """One rule or a list of them, perhaps as YAML text. See `_rules` for what one is."""
    if isinstance(cuts, str) and not _is_ini(cuts):
        cuts = options.parse_yaml(cuts, "the option cuts")
    single = isinstance(cuts, Mapping | str | os.PathLike | Rule)
    listed = [] if cuts is None else [cuts] if single else cuts
    rules = []
    for number, item in enumerate(options.sequence(listed, "cuts", f"[{_EXAMPLE}]"), 1):
        with naming(f"cut {number}"):
            rules += _rules(item, field, folder)
    return rules


def passing(
    rules: list[Rule], field: BinnedField, ang: Array | None = None, at: Array | None = None
) -> Flags:
    """The entries that pass every rule, by their mean separations or `at` these.

    A limit that is one of a bin's usual centres keeps that bin, since users copy limits
    from a file's column of separations. CosmoSIS instead compares its limits strictly with
    the column ANG of a 2pt-FITS file, as it stands. If there is one, that is `ang`.
    """
    at = field.separations if at is None else at
    kept = np.ones(field.size, dtype=bool)
    for chosen, low, high, by_cosmosis in rules:
        if by_cosmosis and ang is not None:
            kept &= ~chosen | ((low <= ang) & (ang <= high))
            continue
        inner, outer = field.bin_edges.T
        centres = [np.sqrt(inner * outer), (inner + outer) / 2]
        if by_cosmosis and isinstance(field, AngularField):
            low, high = np.multiply([low, high], UNITS["arcmin"] / field.radians)
        else:  # a mean is what ANG holds, so a mock is then cut as the survey's file is
            centres.append(field.separations)
        above = (at >= low) | _is_a_centre(low, centres, field)
        kept &= ~chosen | (above & ((at <= high) | _is_a_centre(high, centres, field)))
    if not kept.any() and at is field.separations:
        told = at if ang is None or not any(rule.by_cosmosis for rule in rules) else ang
        raise InputError(
            f"the cuts leave no bin. The separations run from {told.min():.4g} to "
            f"{told.max():.4g}."
        )
    return kept


def kept_by(
    cuts: Any, field: BinnedField, folder: Path | None = None, ang: Array | None = None
) -> Flags:
    """The entries that the option ``cuts`` keeps."""
    return passing(read_cuts(cuts, field, folder), field, ang)


def describe_kept(field: BinnedField) -> str:
    """The edges between which a cut field has bins, for the pairs of each statistic."""
    spans: dict[tuple[str, str], list[str]] = {}
    for (statistic, *pair), rows in field.bins.blocks().items():
        edges = field.bin_edges[rows]
        span = f"{len(rows)} from {edges.min():.4g} to {edges.max():.4g}"
        spans.setdefault((statistic, span), []).append(str(pair))
    names = [statistic for statistic, _ in spans]
    return "; ".join(
        f"{' '.join([name, *pairs]) if names.count(name) > 1 else name}: {span}"
        for (name, span), pairs in spans.items()
    )


def _is_a_centre(limit: float, centres: list[Array], field: BinnedField) -> Flags | bool:
    """Whether a bin's centre rounds to the limit, at its own digits or at three."""
    if not 0 < limit < np.inf:
        return False
    digits = Decimal(repr(float(limit)))
    last = min(int(digits.as_tuple().exponent), digits.adjusted() - 2)
    low, high = field.bin_edges.T
    near = np.abs(np.array(centres) - limit).min(axis=0) <= 10.0**last / 2 + 1e-12 * limit
    return np.asarray(near & (low < limit) & (limit < high))


def _rules(item: Any, field: BinnedField, folder: Path | None) -> list[Rule]:
    """Our own rule; or CosmoSIS's entries, as a block, as text or in an ``.ini`` file."""
    if isinstance(item, Rule):
        return [item]
    if isinstance(item, str) and "=" in item:
        return _cosmosis_rules(_ini_entries(item, None, folder), field)
    if isinstance(item, os.PathLike) or (isinstance(item, str) and _is_ini(item)):
        item = {"file": item}
    block = options.mapping(item, "it", _EXAMPLE)
    if "file" in block:
        options.check_keys(block, "key beside file", ("file",), ("section",))
        path = find(block["file"], "file of cuts", beside=folder)
        with naming(path):
            text = read_text(path, limits.YAML_BYTES)
            entries = _ini_entries(text, block.get("section"), path.parent)
            return _cosmosis_rules(entries, field)
    if any(re.match("angle_range|cut_|data_sets", str(key), re.I) for key in block):
        return _cosmosis_rules(block, field)
    return [_own_rule(block, field)]


def _own_rule(rule: dict[str, Any], field: BinnedField) -> Rule:
    """For a `statistic` and a `pair`, by default all: keep `min` to `max`, or `drop`."""
    options.check_keys(rule, "key", (), ("statistic", "pair", "min", "max", "drop"))
    chosen = np.ones(field.size, dtype=bool)
    if "statistic" in rule:
        known = dict.fromkeys(field.statistics.tolist())
        given = rule["statistic"]
        names = given if isinstance(given, list | tuple) else [given]
        names = [options.choice(name, known, "statistic") for name in names]
        chosen &= np.isin(field.statistics, names)
    if "pair" in rule:
        chosen = _of_pairs(rule["pair"], field, chosen)
    if not chosen.any():
        raise InputError("the field has no bins of this statistic and pair; correct it.")
    ranged = "min" in rule or "max" in rule
    if options.flag(rule.get("drop", False), "drop") == ranged:
        raise InputError(
            "give the `min` or `max` separation to keep, or else `drop: true`."
        )
    if not ranged:
        return Rule(chosen)
    low = options.real(rule["min"], "min") if "min" in rule else -np.inf
    high = options.real(rule["max"], "max") if "max" in rule else np.inf
    if low > high:
        raise InputError(f"min is {low:g}, which is above max; swap them.")
    return Rule(chosen, low, high)


def _of_pairs(value: Any, field: BinnedField, among: Flags) -> Flags:
    if isinstance(value, str):
        auto = options.choice(value, ("auto", "cross"), "pair") == "auto"
        return among & ((field.pairs[:, 0] == field.pairs[:, 1]) == auto)
    listed = options.sequence(value, "pair", "[1, 2]")
    several = listed and isinstance(listed[0], list | tuple)
    pairs = [checked_pair(pair, field) for pair in (listed if several else [listed])]
    matches = (field.pairs[:, None] == np.array(pairs)).all(axis=2) & among[:, None]
    if not (found := matches.any(axis=0)).all():
        known = np.unique(field.pairs[among], axis=0).tolist()
        raise InputError(
            f"the field has no bins of this statistic for the pair {pairs[found.argmin()]}"
            f". It has {first_few(known, 12)}."
        )
    return matches.any(axis=1)


def checked_pair(value: Any, field: BinnedField) -> list[int]:
    """Two of the field's tracers, by name or by number from 1. The lower comes first."""
    names = [tracer.name for tracer in getattr(field, "tracers", ())]
    listed = options.sequence(value, "pair", "[1, 2]")
    numbers = [names.index(t) + 1 if t and t in names else t for t in listed]
    if len(numbers) != 2 or any(t not in range(1, field.n_tracers + 1) for t in numbers):
        raise InputError(
            f"a pair must be two of the field's tracers, by name or by number from 1 to "
            f"{field.n_tracers}, not {value!r}."
        )
    return sorted(map(int, numbers))


def _cosmosis_rules(entries: Mapping[str, Any], field: BinnedField) -> list[Rule]:
    """The options of CosmoSIS's ``2pt_like``.

    As there, an entry for a statistic or a pair that is not in the data does nothing.
    """
    if not isinstance(field, AngularField):
        raise InputError(f"CosmoSIS's entries are for angles. Write rules: {_EXAMPLE}.")
    rules, unknown = [], set()
    for key, value in entries.items():
        if not (found := _COSMOSIS_KEY.fullmatch(str(key).lower())):
            raise InputError(
                f"{key!r} is none of CosmoSIS's angle_range_NAME_I_J, cut_NAME and "
                f"data_sets. Correct it; a rule of another kind is another item of a list."
            )
        table = found[1] or found[4]
        with naming(str(key)):
            if table is None:
                names = _words(value)
                unknown |= {n for n in names if not statistic_named(n)} - {"all"}
                used = np.isin(field.statistics, [statistic_named(n) or "" for n in names])
                rules.append(Rule(~used & (names != ["all"])))
            elif found[4] in ("cross", "zeros"):
                rules.append(_switch(found[4], value, field))
            elif (statistic := statistic_named(table)) is None:
                unknown.add(table)
            elif found[1]:
                chosen = _of_bins(statistic, int(found[2]), int(found[3]), field)
                rules.append(Rule(chosen, *_angle_range(value), by_cosmosis=True))
            else:
                pairs = _bin_pairs(value)
                rules += [Rule(_of_bins(statistic, a, b, field)) for a, b in pairs]
    ranges = [rule for rule in rules if rule.low <= rule.high]
    if not rules or (ranges and not any(rule.chosen.any() for rule in ranges)):
        raise InputError(
            f"none of the entries is for the field's bins, such as "
            f"{field.bins.describe_block(0)}. Their names are xip, xim, gammat and wtheta, "
            f"and the bins of each sample count from 1."
        )
    if unknown:
        logger.warning(
            f"The cuts name {', '.join(sorted(unknown))}, which is not xip, xim, gammat or "
            f"wtheta, and is ignored."
        )
    return rules


def _words(value: Any) -> list[str]:
    text = " ".join(map(str, np.asarray(value, object).ravel()))
    return re.findall(r"[^\s,\[\]()'\"]+", text)


def _switch(name: str, value: Any, field: BinnedField) -> Rule:
    """``cut_cross`` or ``cut_zeros``."""
    spelled = dict.fromkeys(("t", "true", "y", "yes"), True)
    spelled |= dict.fromkeys(("f", "false", "n", "no"), False)
    on = spelled[options.choice(str(value).lower(), spelled, "value")]
    if on and name == "zeros":
        raise InputError("cuts cannot depend on the data. Give these bins' angle_range.")
    if on and "gamma_t" in field.statistics:
        raise InputError("write {statistic: w, pair: cross, drop: true}, or cut_NAME.")
    return Rule((field.pairs[:, 0] != field.pairs[:, 1]) & on)


def _angle_range(value: Any) -> tuple[float, float]:
    if len(words := _words(value)) != 2:
        raise InputError(f"give two angles, such as 2.5 250, not {value!r}.")
    low, high = (options.real(word, "an angle") for word in words)
    if low > high:
        raise InputError(f"{low:g} is above {high:g}; swap them.")
    return low, high


def _bin_pairs(value: Any) -> list[tuple[int, int]]:
    numbers = [options.whole(word, "a bin", 1) for word in _words(value)]
    if len(numbers) % 2:
        raise InputError(f"give pairs of bins, such as 1,2 1,3, not {value!r}.")
    return list(zip(numbers[::2], numbers[1::2], strict=True))


def _of_bins(statistic: str, first: int, second: int, field: AngularField) -> Flags:
    """CosmoSIS counts sources and lenses each from 1, and in γ_t the lens is first."""
    chosen = np.asarray(field.statistics == statistic)
    if not chosen.any():
        return chosen
    ours = [sample_bins(spin, field) for spin in SPINS[statistic][::-1]]
    pair = ours[0].get(first, 0), ours[1].get(second, 0)
    return np.asarray(chosen & (field.pairs == sorted(pair)).all(axis=1))


def sample_bins(spin: int, field: AngularField) -> dict[int, int]:
    """The field's number for each bin of the sources or the lenses.

    A name from a 2pt-FITS file, such as source_3, tells the bin. Others go in order.
    """
    names = {n: t.name or "" for n, t in enumerate(field.tracers, 1) if t.spin == spin}
    found = [m for name in names.values() if (m := re.fullmatch(r".+_([1-9]\d*)", name))]
    if len(found) < len(names):
        return dict(enumerate(names, 1))
    if len(bins := {int(m[1]): n for m, n in zip(found, names, strict=True)}) < len(names):
        raise InputError(
            f"the field has several samples of spin {spin}, so a bin's number does not "
            f"tell its tracer. Write cuts such as {{pair: [1, 2], min: 4}}; and in "
            f"CosmoSIS, fill xi in a module of your own: see xi_section."
        )
    return bins


def _is_ini(text: str) -> bool:
    """Whether this is the name or the content of an ``.ini`` file, and not YAML."""
    entry = re.search(r"^\s*(angle_range|cut_|data_sets)\w*\s*=", text, re.M | re.I)
    return bool(entry) or text.strip().lower().endswith(".ini")


def _ini_entries(text: str, section: Any, folder: Path | None) -> dict[str, str]:
    """The cuts in one section of an ``.ini`` file. Its other options are ignored."""
    parser = configparser.ConfigParser(strict=False, inline_comment_prefixes=(";", "#"))
    try:
        parser.read_string("\n".join(["[2pt_like]", *_ini_lines(text, folder)]), "cuts")
        found = {name: cut_entries(parser[name]) for name in parser.sections()}
    except configparser.Error as error:
        problem = " ".join(re.sub(r"\[line +\d+\]:", "", str(error)).split())
        raise InputError(f"not valid as an .ini file ({problem}). Correct it.") from None
    # The modules that load n(z) have `data_sets` too, with the names of samples.
    found = {name: entries for name, entries in found.items() if _holds_cuts(entries)}
    if not found:
        raise InputError("it has no angle_range_NAME_I_J, cut_NAME or data_sets. Add one.")
    if section is None and len(found) > 1:
        raise InputError(
            f"the sections {', '.join(found)} all have cuts. Choose one, as in "
            f"{{file: FILE, section: {next(iter(found))}}}."
        )
    return found[options.choice(section or next(iter(found)), found, "section")]


def cut_entries(section: Mapping[str, Any]) -> dict[str, Any]:
    """The cuts among a module's options. CosmoSIS passes over a misspelt one in silence."""
    entries = {}
    for key in section:
        if key.startswith(("angle_range", "cut_")) or key == "data_sets":
            entries[key] = section[key]
        elif meant := _likely_cut(key):
            logger.warning(f"The option {key} is ignored. Did you mean {meant}?")
    return entries


def _likely_cut(key: str) -> str | None:
    """The cut that a key is a slip or two away from."""
    words = key.split("_")
    ends = ("_".join(words[i:]) for i in range(len(words)))
    known = ["data_sets", "cut_cross"]
    known += [f"cut_{end}" for end in words[1:2] if statistic_named(end)]
    known += [f"angle_range_{end}" for end in ends if re.fullmatch(r".+_\d+_\d+", end)]
    return next(iter(difflib.get_close_matches(key, known, n=1, cutoff=0.85)), None)


def _holds_cuts(entries: Mapping[str, str]) -> bool:
    named = map(statistic_named, entries.get("data_sets", "").split())
    return any(named) or bool(entries.keys() - {"data_sets"})


def _ini_lines(text: str, folder: Path | None, depth: int = 0) -> list[str]:
    """With each ``%include`` filled in. Only a line without ``=`` continues another."""
    lines = []
    for line in text.splitlines():
        if not (found := re.fullmatch(r"%include\s+(.+)", line.strip(), re.I)):
            lines.append(line.strip() if "=" in line else line)
            continue
        limits.check(depth, _DEEPEST_INCLUDE, "the depth of %include", "Remove the loop.")
        name = os.path.expandvars(found[1].strip("\"'"))
        # CosmoSIS runs from the top of its library, which is above the file as a rule.
        above = [folder, *folder.resolve().parents] if folder else []
        beside = next((place for place in above if (place / name).is_file()), None)
        path = find(name, "included file", beside=beside)
        lines += _ini_lines(read_text(path, limits.YAML_BYTES), path.parent, depth + 1)
    return lines
