"""Bundles from a user's own simulations."""

import json
from pathlib import Path

import numpy as np
import pytest
from cobaya.log import LoggedError
from cobaya.model import get_model
from numpy.testing import assert_allclose
from scipy import integrate, stats

import qg_likelihood as qg
from qg_likelihood import methods
from qg_likelihood.cli import main
from qg_likelihood.maths.gaussianity import fit_sinh_arcsinh, logpdf_sinh_arcsinh
from qg_likelihood.maths.noisy_covariance import CORRECTIONS, whitened_density

from reference import OwnTheory, assert_covers, cobaya_input

SPACING = 100 / 64


class Simulating(OwnTheory):
    def simulate_xi(self, field, rng):
        k, power = self.current_state["modes"]
        return np.cos(np.outer(field.separations, k)) @ rng.exponential(power) / 50


@pytest.fixture(scope="module")
def mocks(model):
    return model.simulate(0, A=np.ones(500), k0=1)


@pytest.fixture(scope="module")
def bundle(mocks):
    return qg.calibrate_mocks(mocks, spacing=SPACING, n_lags=16)


def own_run(theory, **options):
    return cobaya_input(bundle="b.npz", **options) | {"theory": {"own": theory}}


def test_the_fits_recover_the_exact_calibration(toy, model):
    many = qg.calibrate_mocks(model.simulate(1, A=np.ones(100_000), k0=1), n_lags=8)
    fitted, exact = (methods.QuasiGaussian.from_bundle(b, n_lags=8) for b in (many, toy))
    xi = exact.draw(20_000, rng=2)
    assert 0 < np.mean(exact.logpdf(xi) - fitted.logpdf(xi)) < 0.02  # D_KL


@pytest.mark.parametrize(
    "truth", [stats.loggamma(4), stats.norm(3, 1e-3), stats.gumbel_r()]
)
def test_the_fit_of_log_xi0(rng, truth):
    coefficients = fit_sinh_arcsinh(truth.rvs(500, random_state=rng))
    t = np.linspace(*truth.ppf([1e-9, 1 - 1e-9]), 2001)
    divergence = truth.pdf(t) * (truth.logpdf(t) - logpdf_sinh_arcsinh(t, coefficients))
    assert 0 < integrate.trapezoid(divergence, t) < 0.02
    wide = truth.mean() + truth.std() * np.linspace(-30, 30, 6001)
    assert integrate.trapezoid(
        np.exp(logpdf_sinh_arcsinh(wide, coefficients)), wide
    ) == pytest.approx(1)


@pytest.mark.parametrize("correction", CORRECTIONS)
def test_the_gaussian_form_against_scipy(mocks, bundle, measured, correction):
    n, p, theory, data = 500, 16, 1.2 * bundle.xi_mean, measured[:16]
    cov = np.cov(mocks[:, :p].T)
    expected = {
        "sellentin_heavens": stats.multivariate_t(
            theory, cov * (n - 1) / (n - p), df=n - p
        ),
        "hartlap": stats.multivariate_normal(theory, cov * (n - 1) / (n - p - 2)),
        "none": stats.multivariate_normal(theory, cov),
    }[correction].logpdf(data)
    like = qg.XiLikelihood(
        bundle, form="gaussian", data=data, covariance_correction=correction
    )
    assert_allclose([like(theory), *like(theory[None])], expected)


@pytest.mark.parametrize(("y_covariance", "dof"), [("conditional", 497), ("constant", 499)])
def test_the_quasi_gaussian_is_a_t_distribution_in_y(bundle, measured, y_covariance, dof):
    data = measured[:16] * bundle.xi0_bins[5] / measured[0]
    cov = bundle.y_cov[5] if y_covariance == "conditional" else bundle.y_cov_full
    nu, t = dof + 1 - 15, np.log(data[:1] / bundle.xi_mean[0])
    expected = (
        logpdf_sinh_arcsinh(t, bundle.xi0_fit)[0]
        - np.log(data[0])
        + stats.multivariate_t(bundle.y_mean[5], cov * dof / nu, df=nu).logpdf(
            qg.xi_to_y(data)
        )
        + qg.log_jacobian(data)
    )
    like = qg.XiLikelihood(bundle, data=data, y_covariance=y_covariance)
    assert_allclose(
        [like(bundle.xi_mean), *like(bundle.xi_mean[None])], expected, atol=1e-5
    )


def test_draws_follow_the_chi2_of_an_estimated_covariance(rng):
    samples, new = rng.normal(size=(4000, 13, 5)), rng.normal(size=(4000, 5))
    centred = samples - samples.mean(axis=1, keepdims=True)
    chi2 = np.vecdot(
        new, np.linalg.solve(centred.mT @ centred / 12, new[..., None])[..., 0]
    )
    z = whitened_density(5, 12, "sellentin_heavens").from_normal(
        rng.normal(size=(4000, 5)), rng
    )
    assert stats.ks_2samp(chi2, np.vecdot(z, z)).pvalue > 0.003


def test_coverage_from_500_mocks(workdir, bundle):
    bundle.save("b.npz")
    assert_covers(own_run(Simulating))


def test_a_lag_that_the_others_determine_is_dropped(mocks, model, measured):
    full, short = (qg.calibrate_mocks(mocks, n_lags=n) for n in (32, 31))
    rounded = (
        qg.calibrate_mocks(mocks.astype(np.float32)),
        qg.calibrate_mocks(mocks.round(7)),
    )
    assert [b.field.n_free for b in (full, short, *rounded)] == [31] * 4
    theory = model.xi(A=1.2, k0=0.9)
    one, other = (qg.XiLikelihood(b, form="gaussian", data=measured) for b in (full, short))
    assert one(theory) == pytest.approx(other(theory[:31]))
    assert np.isfinite(qg.XiLikelihood(full, data=measured)(theory))


def test_the_commands(write_yaml, mocks, bundle, capsys):
    np.savetxt("mocks.txt", mocks)
    flags = ["--spacing", str(SPACING), "--n-lags", "16", "-o", "b.npz"]
    assert main(["calibrate", "--mocks", "mocks.txt", *flags]) == 0
    saved = qg.Bundle.load("b.npz")
    assert saved.content_hash == bundle.content_hash
    assert_allclose(saved.xi_mean, mocks[:, :16].mean(axis=0))
    assert "How Gaussian" in capsys.readouterr().out
    for row, sample in zip(
        saved.non_gaussianity, (mocks[:, 1:16], qg.xi_to_y(mocks[:, :16])), strict=True
    ):
        assert row[0] == pytest.approx(np.sqrt(np.mean(stats.skew(sample) ** 2)))
        assert_allclose(row[2:], methods.mardia(sample))
    assert saved.non_gaussianity[1, 2] < saved.non_gaussianity[0, 2] / 3

    assert main(["mock", "b.npz", "--seed", "0", "-o", "m.txt"]) == 0
    assert main(["mock", "b.npz", "--params", "A=1", "-o", "m.txt"]) == 2
    for theory in "reference.OwnTheory", f"{__name__}.Simulating":
        assert main(["check", write_yaml(own_run({"class": theory}, data="m.txt"))]) == 0
        assert json.loads(Path("check/check.json").read_text())["p_value"] > 0.01
    with pytest.raises(LoggedError, match="theory of your own"):
        get_model(cobaya_input(bundle="b.npz"))


def test_few_mocks_get_a_warning(mocks, caplog):
    qg.calibrate_mocks(mocks[:100], n_lags=20)
    assert "by about 12% more than its error bars say" in caplog.text


def spoil(mocks):
    mocks[[3, 8], 5] = 2 * mocks[[3, 8], 0]
    return mocks


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda m: m[:60], "60 mocks are too few for 32 lags.*at least 96.*--n-lags 20"),
        (lambda m: m.T, "32 mocks are too few for 500 lags.*one realisation in each row"),
        (spoil, "line 4: 2 of the 500 mocks are outside the bounds.*lag 5.*--n-lags 5"),
        (lambda m: m[:, 5:], r"line \d+: \d+ of the 500 mocks are outside.*zero lag"),
        (lambda m: m / m[:, :1], "xi0 is the same in every realisation"),
        (lambda m: np.vstack([m, m[:7]]), "7 of the 507 mocks repeat"),
        (lambda m: np.where(m == m[9, 2], np.nan, m), "line 10: 'nan'"),
        (lambda m: m[:, 0], r"holds 1 lag\(s\)"),
        (lambda m: m[:, :1] * m[0], "covariance of y is singular"),
    ],
)
def test_bad_mocks_are_refused_with_counts_and_a_remedy(workdir, mocks, change, message):
    np.savetxt("mocks.txt", change(mocks.copy()))
    with pytest.raises(qg.InputError, match=f"mocks.txt.*{message}"):
        qg.calibrate_mocks("mocks.txt")
