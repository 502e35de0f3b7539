"""Any statistic that is linear in the power of independent bands of modes."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from qg_likelihood._support import options
from qg_likelihood._support.arrays import Array, as_finite, is_increasing
from qg_likelihood.errors import InputError
from qg_likelihood.fields.binned.base import BinnedField
from qg_likelihood.fields.binned.bins import Bins
from qg_likelihood.fields.binned.response import Response
from qg_likelihood.maths.quadratic_forms import SurveyModes
from qg_likelihood.maths.wick import Products


@dataclass(frozen=True, kw_only=True, eq=False)
class KernelField(BinnedField):
    """ξ_i = Σ_b response[i, b] P(k_b).

    Attributes
    ----------
    response
        A row for each bin, and a column for each band.
    k, dof
        Each band's wavenumber, and its number of real modes.
    noise
        A power, for all bands or for each, that adds scatter but is not in the mean.
    r
        Each bin's separation, by which data and cuts find it. By default 1, 2, 3, ..
    """

    kind: ClassVar[str] = "kernel"
    response: Array
    k: Array
    dof: Array
    noise: Any = 0.0
    r: Any = None

    def __post_init__(self) -> None:
        response = _numbers(self.response, "response")
        if response.ndim != 2 or not response.size:
            raise InputError(
                "response must have a row for each bin, and a column for each band."
            )
        bins, bands = response.shape
        r = np.arange(1.0, bins + 1) if self.r is None else self.r
        options.set_frozen(
            self,
            response=response,
            r=_one_each(r, "r", bins, "rows"),
            **{
                n: _one_each(getattr(self, n), n, bands, "columns")
                for n in ("k", "dof", "noise")
            },
        )
        if (self.dof <= 0).any() or (self.k <= 0).any() or (self.noise < 0).any():
            raise InputError("k and dof must be positive, and noise cannot be negative.")
        if bins > 1 and not is_increasing(self.r):
            raise InputError(
                "r must rise from bin to bin. Leave it out to number the bins."
            )
        super().__post_init__()

    @cached_property
    def all_bins(self) -> Bins:
        count = len(self.r)
        pairs = np.ones((count, 2), dtype=np.intp)
        return Bins(np.full(count, "xi"), pairs, np.column_stack([self.r, self.r]))

    @property
    def noise_powers(self) -> Array:
        return self.noise.max(keepdims=True)

    @property
    def extent(self) -> float:
        return 1.0

    def _centres(self, edges: Array) -> Array:
        return edges[:, 0].copy()

    def _respond(self) -> Response:
        return Response.plain(self.k, self.response)

    def _find_modes(self, fiducial: Array | None) -> SurveyModes:
        highest = self.noise.max()
        noise = self.noise / highest if highest else np.ones(len(self.k))
        products = Products(signal=np.zeros((1, 1, 0, 0)), noise=noise[None])
        return SurveyModes(kernels=self.response, dof=self.dof, gaussian=products)

    def costly_arrays(self) -> dict[str, Array]:
        return {}


def _numbers(value: Any, name: str) -> Array:
    try:  # PyYAML reads 4e5 as text
        return as_finite(np.array(value, dtype=np.float64), name)
    except (TypeError, ValueError):
        raise InputError(
            f"{name} must be finite numbers, or the name of a file of them."
        ) from None


def _one_each(value: Any, name: str, count: int, axis: str) -> Array:
    values = _numbers(value, name).ravel()
    if len(values) != count and (len(values) != 1 or name in ("k", "r")):
        raise InputError(
            f"{name} has {len(values)} values, but response has {count} {axis}."
        )
    return np.broadcast_to(values, count).copy()
