"""The option ``cuts``: which bins to use, by statistic, pair and separation."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from qg_likelihood._support import options
from qg_likelihood._support.arrays import Flags
from qg_likelihood.errors import InputError, naming
from qg_likelihood.fields.binned import BinnedField

_EXAMPLE = "{statistic: xi_minus, min: 4}"


def kept_by(cuts: Any, field: BinnedField) -> Flags:
    """The entries that pass every rule. The rules may be given as YAML text.

    A rule applies to a `statistic` and a `pair`, by default to all. It keeps those of
    their bins whose separation is from `min` to `max`, or with `drop` none of them.
    """
    if isinstance(cuts, str):
        cuts = options.parse_yaml(cuts, "the option cuts")
    kept = np.ones(field.size, dtype=bool)
    rules = [] if cuts is None else [cuts] if isinstance(cuts, Mapping) else cuts
    for number, rule in enumerate(options.sequence(rules, "cuts", f"[{_EXAMPLE}]"), 1):
        with naming(f"cut {number}"):
            kept &= ~_dropped_by(options.mapping(rule, "it", _EXAMPLE), field)
    if not kept.any():
        low, high = field.separations.min(), field.separations.max()
        raise InputError(
            f"the cuts leave no bin. The separations run from {low:.4g} to {high:.4g}."
        )
    return kept


def _dropped_by(rule: dict[str, Any], field: BinnedField) -> Flags:
    options.check_keys(rule, "key", (), ("statistic", "pair", "min", "max", "drop"))
    chosen = np.ones(field.size, dtype=bool)
    if "statistic" in rule:
        known = dict.fromkeys(field.statistics.tolist())
        given = rule["statistic"]
        names = given if isinstance(given, list | tuple) else [given]
        chosen &= np.isin(
            field.statistics, [options.choice(n, known, "statistic") for n in names]
        )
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
        return chosen
    low = options.real(rule["min"], "min") if "min" in rule else -np.inf
    high = options.real(rule["max"], "max") if "max" in rule else np.inf
    if low > high:
        raise InputError(f"min is {low:g}, which is above max; swap them.")
    return chosen & ((field.separations < low) | (field.separations > high))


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
            f". It has {', '.join(map(str, known[:12]))}{', ..' * (len(known) > 12)}."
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
