"""The Lyα spectrum, and the fit to real BOSS sightlines."""

import json
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_allclose

import qg_likelihood as qg
from qg_likelihood._support.options import read_yaml
from qg_likelihood.cli import main
from qg_likelihood.fields import SightlinesField
from qg_likelihood.methods import GridPosterior
from qg_likelihood.readers.picca import read_forests

from reference import pixel_covariance

# The exact likelihood of the pixels with MEANSNR >= 2, from a separate implementation.
EXACT = {"A_F": 0.0712, "n_F": -2.688}


def pd13(k, z, A_F=0.064, n_F=-2.55):
    n_z = n_F - 0.28 * np.log((1 + z) / 4)
    k = np.maximum(k, 0.009 * np.exp((-n_z / 2 - 1) / -0.1))
    exponent = 3 + n_z - 0.1 * np.log(k / 0.009)
    return np.pi / k * A_F * (k / 0.009) ** exponent * ((1 + z) / 4) ** 3.55


def test_the_spectrum(toy):
    lines = [{"n_pixels": 500, "z": z} for z in (2.2, 3.4)]
    field = SightlinesField(n_lags=4, spacing=69, sightlines=lines)
    powers = qg.XiModel(field, "lya_pd13").mode_powers(n_F=-2.4)
    assert_allclose(powers, pd13(field.wavenumbers, field.redshifts, n_F=-2.4))
    assert powers[0] == powers[20] == powers[field.redshifts == 2.2].max()
    without_redshifts = qg.XiModel(toy.field, "lya_pd13")
    assert_allclose(without_redshifts.mode_powers(z=2.5), pd13(toy.field.wavenumbers, 2.5))


def calibrated(path, flags, realisations):
    """The likelihood of a file, with the tutorial's cut and names."""
    flags += " --min-snr 2 --n-lags 16 -o lya/xi.txt --write-input lya/in.yaml"
    assert main(["measure", str(path), *flags.split()]) == 0
    content = read_yaml(Path("lya/in.yaml")) | {"realisations": realisations}
    qg.calibrate(content).save("lya/bundle.npz")
    return qg.XiLikelihood("lya/bundle.npz", data="lya/xi.txt")


def posterior(like, amplitudes):
    axes = {"A_F": np.linspace(*amplitudes, 61), "n_F": np.linspace(-3.2, -2.3, 91)}
    model = qg.XiModel(like.field, "lya_pd13")
    return GridPosterior(axes, like(model.xi(A_F=axes["A_F"][:, None], n_F=axes["n_F"])))


@pytest.fixture(scope="module")
def boss(public_data, tmp_path_factory):
    folder = tmp_path_factory.mktemp("boss")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        # The fit rests on the simulations of the range, and not on those of the fiducial.
        patch.setattr("qg_likelihood.calibration.lags.simulations_for", lambda _: 20_000)
        calibrated(public_data / "boss/delta_Pk1D.fits.gz", "--rebin 3 --weighted", 1000)
    return folder


def test_what_is_read_gives_the_exact_likelihoods_peak(public_data, boss):
    field = qg.Bundle.load(boss / "lya/bundle.npz").field
    forests = read_forests(public_data / "boss/delta_Pk1D.fits.gz")
    pixels = [forest.series.rebinned(3) for forest in forests if forest.snr >= 2]

    def chi2(amplitudes, n_F):
        """The signal's covariance is linear in the amplitude."""
        totals = np.zeros(len(amplitudes))
        for line, series in zip(field.sightlines, pixels, strict=True):
            good, g = np.ix_(series.good, series.good), series.values[series.good]
            unit = pixel_covariance(
                lambda k, z=line.z: pd13(k, z, 1, n_F), field, line, 0.06
            )
            noise = np.diag(line.sigma**2)
            for i, amplitude in enumerate(amplitudes):
                cov = (amplitude * (unit - noise) + noise)[
                    good
                ] + 100  # projects out the mean
                totals[i] += g @ np.linalg.solve(cov, g) + np.linalg.slogdet(cov)[1]
        return totals

    # One step of Newton's method, from differences over a tenth of σ, finds the peak.
    steps, offsets = np.array([2e-4, 2e-3]), np.array([-1, 0, 1])
    grid = np.transpose(
        [
            chi2(EXACT["A_F"] + steps[0] * offsets, EXACT["n_F"] + steps[1] * i)
            for i in offsets
        ]
    )
    gradient = np.array([grid[2, 1] - grid[0, 1], grid[1, 2] - grid[1, 0]]) / 2
    mixed = offsets @ grid @ offsets / 4
    hessian = [[np.diff(grid[:, 1], 2)[0], mixed], [mixed, np.diff(grid[1], 2)[0]]]
    assert np.linalg.eigvalsh(hessian).min() > 0
    assert np.abs(np.linalg.solve(hessian, gradient)).max() < 1  # in steps


def test_the_fit_agrees_with_the_exact_likelihood(root, boss, monkeypatch):
    monkeypatch.chdir(boss)
    grid = posterior(qg.XiLikelihood("lya/bundle.npz", data="lya/xi.txt"), (0.055, 0.09))
    assert 0.0028 < grid.std["A_F"] < 0.0033
    assert 0.032 < grid.std["n_F"] < 0.036
    # benchmarks/lya_exact.py finds this scatter between the two fits.
    for name, scatter in ("A_F", 0.001), ("n_F", 0.013):
        assert grid.mean[name] == pytest.approx(EXACT[name], abs=3 * scatter)
    # The simulations give only the p-value, which is not tested here.
    monkeypatch.setattr("qg_likelihood.diagnostics.goodness_of_fit._SIMULATIONS", 400)
    assert main(["check", str(root / "yaml" / "lya.yaml")]) == 0
    report = json.loads(Path("check/check.json").read_text())
    assert report["best_fit"] == pytest.approx(grid.maximum, rel=0.01)
    assert not report["recalibrate"]


def test_deltas_with_weights(workdir, public_data, capsys):
    path = str(public_data / "boss/delta-28.fits.gz")
    assert main(["measure", path, "--n-lags", "4", "--z-min", "2.1", "-o", "w.txt"]) == 0
    assert np.loadtxt("w.txt")[1, 0] == pytest.approx(207.09, abs=0.01)
    assert " of 25 sightlines pass" in capsys.readouterr().out
    flags = "--n-lags 4 --noise 0.3 -o n.txt --write-input in.yaml"
    assert main(["measure", path, *flags.split()]) == 2
    assert "One --noise cannot describe them" in capsys.readouterr().err


def test_deltas_with_the_inverse_variance_of_the_flux(workdir, public_data):
    like = calibrated(public_data / "boss/flux_ivar-28.fits.gz", "--no-range", 1000)
    assert posterior(like, (0.001, 0.1)).mean["A_F"] == pytest.approx(0.05, abs=0.01)


def test_desi(workdir, public_data):
    path = public_data / "desi/delta-1.fits.gz"
    like = calibrated(path, "--rebin 3 --weighted --range A_F=0.03:0.2", 1000)
    assert like.field.spacing == pytest.approx(2.4)
    assert posterior(like, (0.08, 0.2)).mean["A_F"] == pytest.approx(0.125, abs=0.006)
    # picca's own estimate of each width includes the pixel's, whose variance is 1/12.
    with fits.open(path) as file:
        widths = np.array([hdu.header["MEANRESO_PIX"] for hdu in file[1:]])
    ours = [f.series.resolution / (0.8 * f.series.scale) for f in read_forests(path)]
    assert_allclose(ours, np.sqrt(widths**2 - 1 / 12), rtol=0.02)

    (forest,) = read_forests(public_data / "desi/image-50.fits.gz")
    assert (forest.series.good.sum(), forest.spacing) == (237, pytest.approx(0.8))
