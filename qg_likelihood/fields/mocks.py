"""A field that is known only through a user's simulations of its ξ."""

from dataclasses import dataclass
from typing import ClassVar, NoReturn

import numpy as np

from qg_likelihood import options
from qg_likelihood.arrays import Array
from qg_likelihood.errors import InputError
from qg_likelihood.fields.base import Field


@dataclass(frozen=True, kw_only=True, eq=False)
class MockField(Field):
    """Evenly spaced lags, of which the first `free_lags` vary independently."""

    kind: ClassVar[str] = "mocks"
    spacing: float = 1.0
    free_lags: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        free_lags = self.n_lags if self.free_lags is None else self.free_lags
        options.settle(
            self,
            spacing=options.positive(self.spacing, "spacing"),
            free_lags=options.whole(free_lags, "free_lags", 1),
        )

    @property
    def step(self) -> float:
        return self.spacing

    @property
    def independent_lags(self) -> int:
        return min(self.n_lags, self.free_lags or self.n_lags)

    @property
    def extent(self) -> float:
        _refuse()

    @property
    def wavenumbers(self) -> Array:
        _refuse()

    def expected_xi(self, mode_powers: Array) -> Array:
        _refuse()

    def simulate(self, mode_powers: Array, rng: np.random.Generator) -> Array:
        _refuse()


def _refuse() -> NoReturn:
    raise InputError(
        "a bundle from `calibrate --mocks` does not know how a spectrum turns into xi. "
        "Use a theory of your own that gives the mean xi at field.separations."
    )
