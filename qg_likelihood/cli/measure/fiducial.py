"""The fiducial spectrum that ``measure`` weights by, and the range that it proposes."""

import itertools
from argparse import Namespace
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from qg_likelihood._support.arrays import Array
from qg_likelihood.errors import InputError, logger, naming
from qg_likelihood.fields import LagField
from qg_likelihood.fields.sightlines.series import Series
from qg_likelihood.model import XiModel
from qg_likelihood.transform import masked_z

Bounds = dict[str, list[float]]

_FOREST = {"model": "lya_pd13", "A_F": 0.064, "n_F": -2.55}
#: How far each parameter's range goes down and up: by these factors, but for the slope n.
#: A short series leaves a long tail towards large r0.
_EXTENT = {
    "exponential": {"A": (3.0, 3.0), "r0": (3.0, 8.0)},
    "gaussian": {"A": (3.0, 3.0), "k0": (1.5, 1.5)},
    "power_law": {"A": (3.0, 3.0), "n": (0.75, 0.75)},
}
_LEAST_INNOVATION = 1e-7  # of ξ0; a simulation's can be far lower, and rounding is 1e-16
_LEAST_CORRELATION = 0.1  # of neighbours; below it, a series tells r0 only to be short
_LEAST_SIGNAL = 0.1  # of ξ0, so that a series of pure noise still has a fiducial
_LAGS_AN_OCTAVE = 8  # so that nearly every pixel is in some pair, whatever the gaps
_FEWEST_PAIRS = 8  # with which a mean square is good to 50%


def fiducial(field: LagField, xi: Array, args: Namespace) -> dict[str, Any]:
    """The block ``spectrum`` of the calibration input."""
    spectrum, _ = named_spectrum(field, xi, args.spectrum, dict(args.params))
    for name, (low, high) in args.range:
        if low < high and not low <= spectrum.get(name, low) <= high:
            logger.warning(
                f"The fiducial {name}={spectrum[name]:g} is outside --range "
                f"{name}={low:g}:{high:g}, where the error bars are to hold. Widen the "
                f"range, or move the fiducial with --params."
            )
    return spectrum


def named_spectrum(
    field: LagField, xi: Array, name: str | None, given: Mapping[str, float]
) -> tuple[dict[str, Any], Array]:
    """A spectrum, or the default one, with the `given` parameters; and its P."""
    spectrum: dict[str, Any] = {"model": name}
    if name is None:
        spectrum = _FOREST if _is_forest(field) else _rough_exponential(field, xi, given)
    params: dict[str, Any] = spectrum | dict(given)
    with naming("--spectrum and --params"):
        model = XiModel(field, chosen := params.pop("model"))
        powers = model.mode_powers(**params)
        if not powers.any():
            raise InputError(
                f"the spectrum {chosen} is zero at every wavenumber of the field. Check "
                f"the parameters and the units of length."
            )
        if name not in (None, _FOREST["model"]):
            model.xi(**params)  # which refuses a spectrum that diverges
    return {"model": chosen, **params}, powers


def estimated_parameters(
    field: LagField, series: Sequence[Series], xi0: float, args: Namespace
) -> dict[str, float]:
    """``--params``, with the r0 of the default exponential if that is left open.

    ξ_1 / ξ_0 cannot give r0: gaps lower it by the share of pairs that they remove, and so
    do noise and the removal of the mean. The structure function D_m is free of all three.
    For ξ(r) = A exp(-r / r0) and pixels Δ apart, r0 solves

        D_m / (ξ_0 - N) = [1 - exp(-m Δ / r0)] / S(r0),

    where the field expects ξ_0 = A S(r0) + N, and N is from the noise.
    """
    given = dict(args.params)
    if args.spectrum or "r0" in given or _is_forest(field):
        return given
    # Beyond the length of a series, all r0 look alike.
    longest = max(len(one.values) for one in series)
    r0 = np.geomspace(-1 / np.log(_LEAST_CORRELATION), longest, 24)
    model = XiModel(field, "exponential")
    noise = model.xi(A=0.0, r0=field.step)[0]
    kept = np.array([model.xi(A=1.0, r0=r * field.step)[0] - noise for r in r0])
    signal = max(xi0 - noise, _LEAST_SIGNAL * xi0)
    found = _structure_function(series, enough=min(noise, signal / 2))
    if found is None or not (kept > 0).all():
        return given
    lag, structure = found
    expected = np.minimum.accumulate(-np.expm1(-lag / r0) / kept)
    best = np.interp(-structure / signal, -expected, np.log(r0))
    return {"r0": float(f"{np.exp(best) * field.step:.3g}")} | given


def _structure_function(
    series: Sequence[Series], enough: float
) -> tuple[float, float] | None:
    """The first octave of lags m in which D_m reaches `enough`: its mean m and D_m.

        D_m = ½ ⟨(g_i - g_(i+m))² - σ_i² - σ_(i+m)²⟩,

    over the pairs of good pixels, with the weights of ξ. Short lags have the most
    independent pairs, but D_m is lost in the noise until it is about as large.
    """
    lengths = [len(one.values) for one in series]
    owner = np.repeat(np.arange(len(series)), lengths)
    g = np.nan_to_num(np.concatenate([one.values for one in series]))
    weights = np.concatenate([one.pixel_weights for one in series])
    noise = np.concatenate([one.sigma for one in series]) ** 2

    def sums(m: int) -> list[float]:
        w = weights[m:] * weights[:-m] * (owner[m:] == owner[:-m])
        excess = (g[m:] - g[:-m]) ** 2 - noise[m:] - noise[:-m]
        return [int(np.count_nonzero(w)), w.sum(), m * w.sum(), w @ excess / 2]

    found = None
    for first in (2**n for n in range(max(max(lengths) // 4, 1).bit_length())):
        lags = range(first, 2 * first, max(first // _LAGS_AN_OCTAVE, 1))
        pairs, total, lag, structure = np.sum([*map(sums, lags)], axis=0)
        if pairs >= _FEWEST_PAIRS:
            found = lag / total, structure / total
            if found[1] >= enough:
                break
    return found


def _is_forest(field: LagField) -> bool:
    return field.spectral().redshifts is not None


def _rough_exponential(
    field: LagField, xi: Array, given: Mapping[str, float]
) -> dict[str, Any]:
    """A fiducial with the measured ξ0 and, unless r0 is given, about the same ξ_1 / ξ_0."""
    r1 = np.clip(xi[min(1, len(xi) - 1)] / xi[0], _LEAST_CORRELATION, 0.99)
    r0 = given["r0"] if given.get("r0", 0) > 0 else float(f"{-field.step / np.log(r1):.3g}")
    off, on = XiModel(field, "exponential").xi(A=[0.0, 1.0], r0=r0)[:, 0]
    amplitude = max(xi[0] - off, _LEAST_SIGNAL * xi[0]) / (on - off)
    return {"model": "exponential", "A": float(f"{amplitude:.3g}"), "r0": r0}


def default_range(field: LagField, spectrum: Mapping[str, Any]) -> Bounds:
    """A box that can be calibrated. It is empty for a spectrum that we do not know."""
    if spectrum["model"] == "lya_pd13":  # at least the prior of yaml/lya.yaml
        amplitude, slope = spectrum.get("A_F", 0.064), spectrum.get("n_F", -2.55)
        return {
            "A_F": _rounded(min(0.03, amplitude / 1.8), max(0.12, amplitude * 1.8)),
            "n_F": _rounded(min(-3.1, slope - 0.3), max(-2.2, slope + 0.3)),
        }
    if (extent := _EXTENT.get(spectrum["model"])) is None:
        return {}
    model = XiModel(field, spectrum["model"])
    for share in 1, 0.5, 0.25:  # of the shape's extent, since the amplitude is harmless
        bounds = {
            name: _around(name, spectrum[name], far, 1 if name == "A" else share)
            for name, far in extent.items()
        }
        corners = np.array([*itertools.product(*bounds.values())]).T
        powers = model.mode_powers(**dict(zip(bounds, corners, strict=True)))
        xi = model.field.expected_xi(powers)[:, : field.n_free]
        z, inside = masked_z(xi)
        if inside.all() and (np.exp(z[:, 0]) > _LEAST_INNOVATION * xi[:, 0]).all():
            return bounds
    return {}


def guessed_range(params: Mapping[str, float]) -> Bounds:
    """For a spectrum whose parameters we do not know: half of each value either way."""
    reach = {name: abs(value) / 2 or 1.0 for name, value in params.items()}
    return {name: _rounded(params[name] - r, params[name] + r) for name, r in reach.items()}


def _around(name: str, value: float, extent: Sequence[float], share: float) -> list[float]:
    down, up = extent
    if name == "n":
        return _rounded(value - share * down, value + share * up)
    return _rounded(*sorted([value / down**share, value * up**share]))


def _rounded(*ends: float) -> list[float]:
    return [float(f"{end:.3g}") for end in ends]
