"""Gaussian skies under a field's mask, measured by summing over their pairs of pixels.

Nothing here comes from the likelihood's model of ξ, so that these maps can test it.

A sky is drawn from its harmonics up to a band limit L, with the power T_ℓ C_ℓ, where T
falls smoothly from 1 at L/2 to 0 at L. For the estimator ``map``, the rest is too fine to
correlate two pixel centres, and enters as white noise of variance

    Σ_ℓ (2ℓ + 1)/4π (1 - T_ℓ) C_ℓ.

For ``catalogue``, fine pixels stand in for the points. L and those pixels are refined until
neither shows in the mean of ξ or in its covariance.
"""

import itertools
import math
from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from qg_likelihood._support.arrays import Array
from qg_likelihood.errors import InputError, logger
from qg_likelihood.fields.binned.angular import AngularField
from qg_likelihood.fields.binned.bins import WIGNER
from qg_likelihood.fields.binned.mask import Mask, ducc
from qg_likelihood.fields.binned.pair_sums import MapEstimator
from qg_likelihood.fields.binned.response import roll_off
from qg_likelihood.maths.wigner import ring_averages

#: What the pixels and the band limit may do: shift a bin, in its σ; shift any combination
#: of a statistic's bins, in its σ; and lose this share of their variance. The last two
#: move a coverage of 68.3% by 0.2 and 0.7 points.
_TOLERANCES = np.array([0.025, 0.1, 0.03])
#: Seconds for all the maps that are asked for, and for each while they are being refined.
_ALL_SECONDS, _SECONDS = 1800.0, 1.5
_FINEST_NSIDE = 2048
#: Beyond so many pixels, the grid's pairs are spread as evenly as a catalogue's.
_GRAINY_PIXELS = 30
#: From one band limit or nside that is tried to the next: it about doubles the time.
_STEP = 1.25
#: Below this, a transform costs less than the sum over pairs.
_CHEAP_BAND_LIMIT = 160


def why_no_maps(field: object, count: int = 1000) -> str | None:
    """Why `count` maps of this field cannot be simulated, or None if they can."""
    if not isinstance(field, AngularField) or field.area is not None:
        return "the field has no mask"
    try:
        ducc()
    except InputError:
        return "ducc0 is missing (pip install 'qg-likelihood[sky]')"
    if (seconds := seconds_per_map(field)) == math.inf:
        return f"the smallest bins need pixels finer than those of nside {_FINEST_NSIDE}"
    if seconds * count > _ALL_SECONDS:
        nside = next(_nsides(field))
        return f"each map, at nside {nside}, would take about {seconds:.2g} s"
    return None


def seconds_per_map(field: AngularField, mode_powers: Array | None = None) -> float:
    """A rough time; infinite if no pixels will do. Without a spectrum, it is the least."""
    nside = next(_nsides(field))
    if field.estimator != "map" and nside > _FINEST_NSIDE:
        return math.inf
    limit = 3 * nside
    if mode_powers is not None:
        nside, limit, _ = _resolution(field, mode_powers[None])
    return _seconds(field, nside, min(limit, _last_multipole(field)))


def simulate_maps(
    field: AngularField, mode_powers: Array, rng: np.random.Generator
) -> Array:
    """ξ at the field's entries, measured on a new sky for each row of `mode_powers`."""
    if reason := why_no_maps(field, count=1):
        raise InputError(f"maps cannot be simulated, because {reason}.")
    rows = mode_powers.reshape(-1, mode_powers.shape[-1])
    xi = np.empty((len(rows), field.size))
    if len(rows):
        nside, band_limit, errors = _resolution(field, rows)
        if (errors > _TOLERANCES).any():
            _warn_once(nside, *(float(f"{error:.1g}") for error in errors[[0, 2]]))
        estimator = _estimator(field, nside)
        skies = _Skies(field, estimator, band_limit)
        step = estimator.batch
        for start in range(0, len(rows), step):
            maps = [skies.draw(powers, rng) for powers in rows[start : start + step]]
            xi[start : start + step] = estimator.measure(np.array(maps))
    return xi.reshape(*mode_powers.shape[:-1], field.size)


class _Skies:
    """Draws signal and noise at the estimator's pixels."""

    def __init__(
        self, field: AngularField, estimator: MapEstimator, band_limit: int
    ) -> None:
        self.field, self.spins = field, estimator.spins
        self.taper = _taper(np.arange(_last_multipole(field) + 1), band_limit)
        #: The last powers that were asked for. Most calls repeat them.
        self.powers = np.empty(0)
        #: The tracer of each component of a map, and the σ of its noise.
        self.tracer_of = np.arange(len(self.spins)).repeat(1 + self.spins // 2)
        self.noise = np.zeros((len(self.tracer_of), len(estimator.pixels)))
        for row, tracer in zip(self.noise, self.tracer_of.tolist(), strict=True):
            variances = estimator.tracers[tracer].noise_variances()
            row[estimator.places[tracer]] = variances**0.5
        # Only the rings that the masks touch are transformed.
        rings = ducc().healpix.Healpix_Base(estimator.nside, "RING").sht_info()
        starts = rings["ringstart"].astype(np.intp)
        ring = starts.searchsorted(estimator.pixels, "right") - 1
        used, ring = np.unique(ring, return_inverse=True)
        self.rings = {name: column[used] for name, column in rings.items()}
        self.rings["ringstart"] = self.rings["nphi"].cumsum() - self.rings["nphi"]
        moved = self.rings["ringstart"].astype(np.intp) - starts[used]
        self.places = estimator.pixels + moved[ring]

    def draw(self, mode_powers: Array, rng: np.random.Generator) -> Array:
        """One map, with a row for each component."""
        if not np.array_equal(mode_powers, self.powers):
            self._prepare(mode_powers)
        first_m = self.ell_max + 1
        shape = len(self.spins), 2 * self.roots.shape[-1]
        white = rng.standard_normal(shape).view(complex)
        # a_ℓm is real for m = 0, and otherwise shares C_ℓ between its two parts.
        white[:, :first_m] = math.sqrt(2) * white[:, :first_m].real
        signal = [
            ducc().sht.synthesis(
                alm=np.atleast_2d(sum(map(np.multiply, roots, white))),
                lmax=self.ell_max,
                spin=spin,
                mode="GRAD_ONLY" if spin else "STANDARD",
                **self.rings,
            )[:, self.places]
            for roots, spin in zip(self.roots, self.spins, strict=True)
        ]
        noise, unresolved = rng.standard_normal((2, *self.noise.shape))
        return np.vstack(signal) + self.noise * noise + self.unresolved @ unresolved

    def _prepare(self, mode_powers: Array) -> None:
        """The roots of the covariance of each a_ℓm, and of the power beyond those."""
        spectra = self.field.multipole_spectra(mode_powers, len(self.taper) - 1)
        kept = spectra * self.taper[:, None, None]
        self.powers = mode_powers
        self.ell_max = int(np.flatnonzero(kept.any(axis=(1, 2))).max(initial=2))
        roots = _root(kept[: self.ell_max + 1] / 2).transpose(1, 2, 0)
        self.roots = np.concatenate([roots[..., m:] for m in range(self.ell_max + 1)], -1)
        modes = (2 * np.arange(len(spectra)) + 1) / (4 * math.pi)
        variance = np.tensordot(modes, spectra - kept, 1)[np.ix_(*[self.tracer_of] * 2)]
        # White power joins only like components. Shear shares it between γ1 and γ2.
        kinds = np.concatenate([[1, 2] if spin else [0] for spin in self.spins])
        shares = np.equal.outer(kinds, kinds) / np.where(kinds, 2, 1)
        is_map = self.field.estimator == "map"
        self.unresolved = _root(variance * shares) if is_map else np.zeros_like(shares)


def _root(covariances: Array) -> Array:
    """R with R Rᵀ = each matrix, whatever the tracers' units, and though it be singular."""
    sigma = np.sqrt(np.diagonal(covariances, axis1=-2, axis2=-1).clip(0))[..., None]
    scale = np.where(sigma > 0, sigma, 1.0)
    values, vectors = np.linalg.eigh(covariances / scale / scale.swapaxes(-1, -2))
    return sigma * vectors * np.sqrt(values.clip(0))[..., None, :]


def _taper(ell: np.ndarray, band_limit: float) -> Array:
    return roll_off(ell / band_limit, 0.5, 1.0)


def _last_multipole(field: AngularField) -> int:
    return max(2, int(field.wavenumbers.max()))


def _mask(field: AngularField) -> Mask:
    """The widest."""
    return max((tracer.mask for tracer in field.observed), key=lambda mask: mask.n_pixels)


@lru_cache(maxsize=2)
def _estimator(field: AngularField, nside: int) -> MapEstimator:
    tracers = [tracer.at_nside(nside) for tracer in field.observed]
    return MapEstimator(tracers, field.bins, field.radians)


def _nsides(field: AngularField) -> Iterator[int]:
    """Those to try. A catalogue's tile with the mask, from two pixels across each bin."""
    own = _mask(field).nside
    if field.estimator == "map":
        yield own
        return
    narrowest = float(np.diff(field.bin_edges).min()) * field.radians
    least = 2 * math.sqrt(math.pi / 3) / narrowest
    if any(tracer.templates for tracer in field.tracers):  # they need their own pixels
        least = max(least, own)
    while True:
        divisors = (n for n in range(math.ceil(least), own) if not own % n)
        yield (nside := next(divisors, own * math.ceil(least / own)))
        least = nside * _STEP


def _seconds(field: AngularField, nside: int, band_limit: int) -> float:
    """A rough time for one map. Pair sums grow about as nside³, and transforms as L³."""
    first = next(_nsides(field))
    components = sum(1 + tracer.spin for tracer in field.tracers)
    rings = 4 * nside * math.sqrt(_mask(field).n_pixels / (12 * _mask(field).nside ** 2))
    synthesis = 1e-9 * components * band_limit**2 * (10 + 0.05 * rings)
    return _first_seconds(field) * (nside / first) ** 3 + synthesis


@lru_cache(maxsize=2)
def _first_seconds(field: AngularField) -> float:
    estimator = _estimator(field, next(_nsides(field)))
    return estimator.seconds(estimator.batch)


def _resolution(field: AngularField, rows: Array) -> tuple[int, int, Array]:
    """The lowest nside and band limit within the tolerances, or the best; and `_errors`."""
    last = _last_multipole(field)
    # The spectra with the most and the least power on the smallest and the largest scales.
    logs = np.log(np.abs(rows) + 1e-300)[:, rows.all(axis=0)]
    measures = [logs.sum(axis=1), logs @ np.linspace(-1, 1, logs.shape[1])]
    extremes = {int(pick(each)) for each in measures for pick in (np.argmin, np.argmax)}
    spectra = [field.multipole_spectra(rows[row], last) for row in sorted(extremes)]
    best, first = None, next(_nsides(field))
    for nside in _nsides(field):
        if nside > first and (
            nside > _FINEST_NSIDE or _seconds(field, nside, 0) > _SECONDS
        ):
            break
        # A catalogue's pixels must resolve its harmonics, or they would be aliased.
        highest = 2 * last if field.estimator == "map" else min(4 * nside, 2 * last)
        lowest = max(2 * nside, _CHEAP_BAND_LIMIT)
        limits = (math.ceil(lowest * _STEP**step) for step in itertools.count())
        for limit in [*itertools.takewhile(highest.__gt__, limits), highest]:
            each = np.array([_errors(field, nside, limit, c) for c in spectra])
            errors: Array = each.max(axis=0)
            score = (errors / _TOLERANCES).max()
            if score <= 1:
                return nside, limit, errors
            if best is None or score < best[0]:
                best = score, nside, limit, errors
            if _seconds(field, nside, min(limit, last)) > 4 * _SECONDS:
                break
    assert best is not None
    return best[1:]


@lru_cache(maxsize=8)
def _warn_once(nside: int, shift: float, lost: float) -> None:
    logger.warning(
        f"Finer maps than these, at nside {nside}, would take too long. They may shift a "
        f"bin by {shift:g} sigma, and lack {100 * lost:g}% of the variance. Cut the "
        f"smallest bins to avoid that."
    )


def _errors(field: AngularField, nside: int, band_limit: int, spectra: Array) -> Array:
    """What `_TOLERANCES` bound, with the covariance that counting modes gives.

    That is V_ij = Σ_ℓ k_iℓ k_jℓ (C_aa C_bb + C_ab²) / ((2ℓ + 1) f_sky), where C includes
    the noise, and k_iℓ = (2ℓ + 1)/4π d_i(ℓ).
    """
    ell = np.arange(len(spectra))
    smooth, on_grid = _kernels(field, nside)
    taper, noise = _taper(ell, band_limit), np.diag(field.noise_powers)
    modes = (2 * ell + 1) * _mask(field).area / (4 * math.pi)
    # The field's own sum over ℓ rolls off, unless it was told where to end.
    whole = on_grid if field.estimator == "map" else smooth
    shifts = on_grid * taper - whole * (1 if field.ell_max else _taper(ell, len(ell)))
    # Power beyond 4 nside is aliased many times over, and white noise has its variance.
    aliased = field.estimator == "map" and band_limit >= 8 * nside
    errors = [[0.0, 0.0, 0.0]]
    for (_, *pair), rows in field.bins.blocks().items():
        (a, b), k = np.subtract(pair, 1), smooth[rows]
        full, kept = (
            k * (c[:, a, a] * c[:, b, b] + c[:, a, b] ** 2) / modes @ k.T
            for c in (spectra + noise, spectra * taper[:, None, None] + noise)
        )
        if not (sigma := np.sqrt(full.diagonal())).all():
            continue
        shift, scale = shifts[rows] @ spectra[:, a, b] / sigma, np.outer(sigma, sigma)
        inverse = np.linalg.inv(full / scale + 1e-6 * np.eye(len(rows)))  # for sum rules
        lost = 0.0 if aliased else np.sum(inverse * (full - kept) / scale) / len(rows)
        errors.append([abs(shift).max(), math.sqrt(shift @ inverse @ shift), lost])
    return np.max(errors, axis=0)


@lru_cache(maxsize=8)
def _kernels(field: AngularField, nside: int) -> tuple[Array, Array]:
    """k_iℓ, for pairs that are spread evenly over each bin, and for those of the grid.

    The grid's are counted in thin rings around some of the mask's pixels.
    """
    edges = np.minimum(field.bin_edges * field.radians, math.pi)
    last = _last_multipole(field)
    mask, pixel = _mask(field), math.sqrt(math.pi / 3) / nside
    own, grid = (ducc().healpix.Healpix_Base(n, "RING") for n in (mask.nside, nside))
    reach = min(edges.max(), _GRAINY_PIXELS * pixel)
    rings = np.union1d(np.arange(0, reach, pixel / 12), [reach, *edges.ravel()])
    rings = rings[np.append(True, np.diff(rings) > 1e-6 * pixel)]
    areas = np.diff(4 * math.pi * np.sin(rings / 2) ** 2) / pixel**2

    rng = np.random.default_rng(0)
    centres = own.pix2vec(rng.choice(mask.pixels, 400))
    if nside > mask.nside:
        centres += rng.uniform(-0.5, 0.5, centres.shape) / mask.nside
    counts = np.zeros(len(areas))
    for centre in grid.vec2pix(centres):
        runs = grid.query_disc(grid.pix2ang(np.array(centre)), reach + pixel / 12)
        near = np.concatenate([np.arange(*run) for run in runs.astype(np.intp)])
        cosines = grid.pix2vec(near[near != centre]) @ grid.pix2vec(np.array(centre))
        counts += np.histogram(np.arccos(cosines.clip(-1, 1)), rings)[0] / len(centres)
    middles = (rings[1:] + rings[:-1]) / 2
    counts = np.where(middles < reach, counts, areas)

    inside = (edges[:, :1] < middles) & (middles < edges[:, 1:])
    kernels = np.zeros((2, field.size, last + 1))
    for statistic in set(field.statistics):
        rows = field.statistics == statistic
        used = inside[rows].any(axis=0)
        thin = np.column_stack([rings[:-1], rings[1:]])[used]
        averages = ring_averages(*WIGNER[statistic], thin, last)
        for kernel, pairs in zip(kernels, (areas, counts), strict=True):
            weights = (inside[rows] * pairs)[:, used]
            totals = weights.sum(axis=1, keepdims=True).clip(1e-300)
            kernel[rows] = weights @ averages / totals
    kernels *= (2 * np.arange(last + 1) + 1) / (4 * math.pi)
    return kernels[0], kernels[1]
