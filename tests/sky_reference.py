"""The exact moments of ξ on a small HEALPix map, from dense matrices."""

import ducc0
import healpy
import numpy as np


def cap(nside, radius, *, hole=0.0, fractional=False):
    """A round mask at mid latitude, with a hole off its centre. Angles are in degrees."""
    lon, lat = healpy.pix2ang(nside, np.arange(12 * nside**2), lonlat=True)

    def within(centre, size):
        return healpy.rotator.angdist([lon, lat], centre, lonlat=True) < np.radians(size)

    mask = within([40, 30], radius) & ~within([40 + radius / 3, 33], hole)
    return mask * (
        0.65 + 0.35 * np.sin(np.radians(lon * 200 / radius)) if fractional else 1.0
    )


def harmonics(nside, pixels, spin, ell_max):
    """[component × pixel, mode]: real orthonormal harmonics (E modes); and each one's ℓ."""
    ell = healpy.Alm.getlm(ell_max)[0]
    angles = np.transpose(healpy.pix2ang(nside, pixels))
    columns, degrees = [], []
    for degree in range(ell_max + 1):
        # The Legendre functions of every m at once, which then get their phases.
        alm = np.zeros((1 + spin // 2, len(ell)), complex)
        alm[0, ell == degree] = degree >= spin
        legendre = ducc0.sht.alm2leg(alm=alm, lmax=ell_max, theta=angles[:, 0], spin=spin)
        waves = legendre[..., : degree + 1] * np.exp(
            1j * np.outer(angles[:, 1], range(degree + 1))
        )
        waves = waves.reshape(-1, degree + 1)
        columns += [
            waves[:, :1].real,
            2**0.5 * waves[:, 1:].real,
            2**0.5 * waves[:, 1:].imag,
        ]
        degrees += [degree] * (2 * degree + 1)
    return np.hstack(columns), np.array(degrees)


class ExactMap:
    """ξ_i = dᵀ M_i d for the maps d of a field's tracers, whose C_ℓ end at `ell_max`."""

    def __init__(self, field, ell_max):
        weights = np.array([tracer.mask.weights for tracer in field.observed])
        pixels, nside = np.flatnonzero(weights.sum(axis=0)), field.observed[0].mask.nside
        self.field, w, count = field, weights[:, pixels], len(pixels)
        self.harmonics = {s: harmonics(nside, pixels, s, ell_max) for s in set(field.spins)}
        points = np.array(healpy.pix2vec(nside, pixels))
        theta, phi = healpy.pix2ang(nside, pixels)
        # The bearing from p to q, from e_θ towards e_φ, by spherical trigonometry.
        t, dphi = theta[:, None], phi - phi[:, None]
        south = np.cos(t) * np.sin(theta) * np.cos(dphi) - np.sin(t) * np.cos(theta)
        turn = np.exp(-2j * np.arctan2(np.sin(theta) * np.sin(dphi), south))
        units = np.array([1, 1j])[:, None, None] * turn  # γ' = (γ1 + iγ2) exp(-2iα)
        phases = {"w": np.ones((1, count, 1, count))}
        if field.spins.any():
            phases["gamma_t"] = -units.real[:, :, None]
            phases["xi_plus"] = np.einsum("apq,bqp->apbq", units, units.conj()).real
            phases["xi_minus"] = np.einsum("apq,bqp->apbq", units, units).real
        self.removal, self.noise = [], []
        for tracer, own in zip(field.observed, w, strict=True):
            fitted = [np.ones(count), *points][
                : {"mean": 1, "dipole": 4}.get(tracer.remove, 0)
            ]
            fitted += [
                tracer.mask.filled(t.values)[:, pixels].ravel() for t in tracer.templates
            ]
            own = np.tile(own, tracer.n_components)
            fitted = np.reshape(fitted, (-1, len(own)))
            fit = np.linalg.solve(fitted * own @ fitted.T, fitted * own)
            self.removal.append(np.eye(len(own)) - fitted.T @ fit)
            variance = tracer.mask.filled(tracer.noise_variances())[pixels]
            self.noise.append(np.resize(variance, len(own)))
        angle = np.arccos((points.T @ points).clip(-1, 1)) / field.radians + 1e-7
        self.pairs = [sorted(p - 1, key=lambda t: -field.spins[t]) for p in field.pairs]
        self.forms = []
        for name, (low, high), (a, b) in zip(
            field.statistics, field.bin_edges, self.pairs, strict=True
        ):
            pairs = np.outer(w[a], w[b]) * (low <= angle) * (angle < high)
            np.fill_diagonal(pairs, 0)
            form = phases[name] * pairs[:, None] / pairs.sum()
            self.forms.append(form.reshape(-1, form.shape[2] * count))

    def covariances(self, spectra):
        """Between the maps of each two tracers, for spectra[ℓ, tracer, tracer]."""
        spins, size = self.field.spins, self.field.n_tracers
        c = {}
        for a, b in np.ndindex(size, size):
            (left, ell), (right, _) = self.harmonics[spins[a]], self.harmonics[spins[b]]
            matrix = left * spectra[ell, a, b] @ right.T
            if a == b:
                matrix += np.diag(self.noise[a])
            c[a, b] = self.removal[a] @ matrix @ self.removal[b].T
        return c

    def moments(self, spectra):
        """The mean and the covariance of ξ, by Wick's theorem.

        For M between tracers a and b, and N between e and f, the covariance is
        tr(C_ea M C_bf Nᵀ) + tr(C_eb Mᵀ C_af Nᵀ).
        """
        c, tracers = self.covariances(spectra), range(self.field.n_tracers)
        entries = list(zip(self.forms, self.pairs, strict=True))
        mean = np.array([np.sum(m * c[a, b]) for m, (a, b) in entries])
        m_c = [[m @ c[b, t] for t in tracers] for m, (_, b) in entries]
        covariance = np.empty((len(mean), len(mean)))
        for i, (m, (a, b)) in enumerate(entries):
            c_m = [c[t, a] @ m for t in tracers]
            c_mt = [product.T.copy() for product in m_c[i]]
            covariance[i] = [
                np.vdot(c_m[e], n_c[b]) + np.vdot(c_mt[e], n_c[a])
                for n_c, (e, _) in zip(m_c, self.pairs, strict=True)
            ]
        return mean, covariance
