"""What the ways of measuring share."""

from argparse import Namespace
from collections.abc import Sequence

from qg_likelihood._support.arrays import Array
from qg_likelihood.errors import InputError
from qg_likelihood.fields import LagField

#: The spacing, ξ, what to tell the user, and the field if it was asked for.
Result = tuple[float, Array, list[str], LagField | None]


def refuse(args: Namespace, names: Sequence[str], where: str) -> None:
    for name in names:
        value = getattr(args, name)
        if value is not None and value is not False and value != []:
            raise InputError(
                f"--{name.replace('_', '-')} has no use {where}; leave it out."
            )
