"""How ξ is measured. To add a kind, write a `Field` and list it in `FIELDS`."""

from typing import Any

from qg_likelihood import options
from qg_likelihood.fields.base import Field
from qg_likelihood.fields.mocks import MockField
from qg_likelihood.fields.periodic import PeriodicField
from qg_likelihood.fields.sightlines import SightlinesField

FIELDS: dict[str, type[Field]] = {
    field.kind: field for field in (PeriodicField, SightlinesField, MockField)
}


def field_from_options(block: Any, n_lags: Any) -> Field:
    """Build a field from the ``field`` block of a calibration input."""
    given = options.mapping(block, "field", "{kind: periodic, n_grid: 64, length: 100.0}")
    kind = FIELDS[
        options.choice(options.pop(given, "kind", "periodic"), FIELDS, "field kind")
    ]
    return options.build(kind, given, "field option", n_lags=n_lags)
