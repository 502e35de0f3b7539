"""Cosmic shear from pyccl, as a Cobaya theory for a field of kind angular."""

import numpy as np
import pyccl as ccl
from astropy.io import fits
from cobaya.theory import Theory
from scipy.interpolate import CubicSpline

ELL = np.geomspace(2, 5e5, 70)


class Shear(Theory):
    """S8 is free. The rest is fixed at the best fit of KiDS-1000 (Asgari et al. 2021)."""

    file: str = "xipm.fits"
    params = {"S8": None}  # noqa: RUF012

    def initialize(self):
        self.n_of_z = fits.getdata(self.file, "NZ_SOURCE")

    def calculate(self, state, want_derived=True, **params):
        cosmology = ccl.Cosmology(
            Omega_c=0.310 - 0.0487,
            Omega_b=0.0487,
            h=0.721,
            n_s=0.870,
            sigma8=params["S8"] / np.sqrt(0.310 / 0.3),
            transfer_function="eisenstein_hu",
        )
        z = self.n_of_z["Z_MID"].astype(float)
        tracers = [
            ccl.WeakLensingTracer(
                cosmology,
                dndz=(z, self.n_of_z[f"BIN{i}"].astype(float)),
                ia_bias=(z, 1.02 + 0 * z),
            )
            for i in range(1, 6)
        ]
        pairs = [(a, b) for i, a in enumerate(tracers) for b in tracers[i:]]
        spectra = [ccl.angular_cl(cosmology, a, b, ELL) for a, b in pairs]
        state["ell_c_ell"] = CubicSpline(np.log(ELL), ELL * spectra, axis=1)

    def spectra(self, ell):
        return self.current_state["ell_c_ell"](np.log(ell)) / ell

    def get_xi(self, field):
        return field.expected_xi(self.spectra(np.unique(field.wavenumbers)).ravel())
