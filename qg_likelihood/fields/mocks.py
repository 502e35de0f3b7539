"""A field that is known only through a user's simulations of its ξ."""

from dataclasses import dataclass
from typing import ClassVar

from qg_likelihood._support import options
from qg_likelihood.fields.lags import LagField


@dataclass(frozen=True, kw_only=True, eq=False)
class MockField(LagField):
    """Evenly spaced lags, of which the first `free_lags` vary independently."""

    kind: ClassVar[str] = "mocks"
    spacing: float = 1.0
    free_lags: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        free_lags = self.n_lags if self.free_lags is None else self.free_lags
        options.set_frozen(
            self,
            spacing=options.positive(self.spacing, "spacing"),
            free_lags=options.whole(free_lags, "free_lags", 1),
        )

    @property
    def step(self) -> float:
        return self.spacing

    @property
    def n_free(self) -> int:
        return min(self.n_lags, self.free_lags or self.n_lags)
