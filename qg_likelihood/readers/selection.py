"""Which entries of a bundle's ξ a run uses, and their measured values."""

import logging
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from qg_likelihood._support import options
from qg_likelihood._support.arrays import Array
from qg_likelihood.errors import InputError
from qg_likelihood.fields import Field, LagField
from qg_likelihood.fields.binned import BinnedField
from qg_likelihood.readers.measured_xi import read_xi
from qg_likelihood.readers.surveys.cuts import Rule, describe_kept, passing, read_cuts
from qg_likelihood.readers.surveys.data import at_entries, read_files
from qg_likelihood.readers.surveys.matching import ang_of_entries
from qg_likelihood.readers.surveys.plausibility import Fiducial, data_warnings


@dataclass(frozen=True, kw_only=True)
class DataOptions:
    """The options of the likelihood that say what was measured."""

    data: Any = None
    data_column: str | int | None = None
    xi0: float | None = None
    n_lags: int | None = None
    cuts: Any = None

    def __post_init__(self) -> None:
        if self.data is None and (self.data_column is not None or self.xi0 is not None):
            raise InputError("data_column and xi0 describe the data; set `data` as well.")


class Selection(NamedTuple):
    """The field, cut to the entries in use; the data there, if any; and their origin."""

    field: Field
    xi: Array | None
    source: str = "the fiducial"


def select_for(bundle: Fiducial, chosen: DataOptions, log: logging.Logger) -> Selection:
    """Read the data, check them against the bundle, and cut them and its field alike."""
    if isinstance(bundle.field, LagField):
        return _select_lags(bundle.field, chosen, log)
    assert isinstance(bundle.field, BinnedField)
    return _select_bins(bundle, bundle.field, chosen, log)


def _select_lags(field: LagField, chosen: DataOptions, log: logging.Logger) -> Selection:
    if chosen.cuts is not None:
        raise InputError("even lags can be cut only from the end; set n_lags, not cuts.")
    if chosen.data is None:
        return Selection(field.with_lags(count_lags(chosen.n_lags, field)), None)
    measured = read_xi(chosen.data, column=chosen.data_column, xi0=chosen.xi0)
    field = field.with_lags(count_lags(chosen.n_lags, field, len(measured.xi)))
    xi = measured.on_field(field)
    source = measured.table.source
    log.info(f"Using {len(xi)} of the {len(measured.xi)} lags in {source}.")
    return Selection(field, xi, source)


def _select_bins(
    bundle: Fiducial, field: BinnedField, chosen: DataOptions, log: logging.Logger
) -> Selection:
    if chosen.n_lags is not None or chosen.xi0 is not None:
        raise InputError("n_lags and xi0 are for even lags. Choose among bins with `cuts`.")
    rules = read_cuts(chosen.cuts, field)
    files = read_files(chosen.data, chosen.data_column, field)
    ang = ang_of_entries(files, field) if rules else None
    in_use = field.cut(kept := passing(rules, field, ang))
    if rules and log.isEnabledFor(logging.INFO):
        log.info(f"The cuts keep these bins of {describe_kept(in_use)}.")
    if not files:
        return Selection(in_use, None)
    measured = at_entries(files, field, in_use, log)
    told = measured.separations
    if (differs := (passing(rules, field, ang, told) != kept) & ~np.isnan(told)).any():
        entry = int(differs.argmax())
        log.warning(
            f"The cuts {'keep' if kept[entry] else 'drop'} {field.bins.describe(entry)} by "
            f"its mean separation, {field.separations[entry]:.4g}, but would not by the "
            f"{told[entry]:.4g} in {measured.source}. {differs.sum()} bin(s) are so. To "
            f"leave no doubt, put the limits on the bins' edges."
        )
    for warning in data_warnings(bundle, in_use, measured):
        log.warning(warning)
    return Selection(in_use, measured.xi, measured.source)


def cuts_of(in_use: Field, whole: Field) -> Rule:
    """The option ``cuts`` that keeps the same entries, whatever the data."""
    return Rule(~np.isin(whole.positions, in_use.positions))


def count_lags(n_lags: object, field: LagField, rows: int | None = None) -> int:
    """The number of lags that the option ``n_lags`` selects, given `rows` of data."""
    available = field.n_lags
    if n_lags is None:
        return min(available, rows or available)
    count = options.whole(n_lags, "n_lags", 1)
    if count > available:
        raise InputError(
            f"n_lags is {count}, but the bundle holds {available} lags. Lower n_lags, or "
            f"calibrate with more."
        )
    return count
