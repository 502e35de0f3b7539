"""Many sightlines: subsets that stand in for all, and the binary file that lists them."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import qg_likelihood as qg
from qg_likelihood._support import threads
from qg_likelihood.fields import SightlinesField
from qg_likelihood.fields.sightlines.geometry import SightlineTable
from qg_likelihood.fields.sightlines.lines import Lines

from reference import sightlines_recipe

SPECTRUM = {"model": "exponential", "A": 1.0, "r0": 3.0}


def xi0_cumulants(lines, r0):
    """Those of ξ0 for A = 1 and means kept, from the eigenvalues of each covariance."""
    sums, pixels = np.zeros(3), 0
    for line in lines:
        x = np.arange(line["n_pixels"])
        values = np.linalg.eigvalsh(np.exp(-abs(x - x[:, None]) / r0)) + line["noise"] ** 2
        sums += line["count"] * np.array([1, 2, 8]) * np.sum(values ** np.c_[1:4], axis=1)
        pixels += line["count"] * len(x)
    return sums / pixels ** np.arange(1, 4)


def test_subsets_have_the_cumulants_of_the_whole_survey_at_each_spectrum(rng):
    lines = [{"n_pixels": 4 + i, "noise": 0.1 * i, "count": 60} for i in range(5)]
    field = SightlinesField(
        n_lags=3, spacing=1, k_max=3000, remove_mean=False, sightlines=lines
    )
    lengths, count = (1.0, 30.0), 7500
    powers = qg.XiModel(field, "exponential").mode_powers(A=1, r0=lengths)
    simulate = field.shortcut(powers)
    xi = np.vstack([simulate(np.tile(powers, (count // 10, 1)), rng) for _ in range(10)])
    for first, r0 in enumerate(lengths):
        xi0, (mean, variance, third) = xi[first::2, 0], xi0_cumulants(lines, r0)
        assert xi0.mean() == pytest.approx(mean, abs=4 * np.sqrt(variance / count) + 3e-4)
        assert xi0.var() == pytest.approx(variance, rel=4 * np.sqrt(2.3 / count))
        assert stats.skew(xi0) == pytest.approx(third / variance**1.5, abs=0.12)


def test_a_sightline_that_dominates_some_lags_is_always_drawn(rng):
    """One noisy line among smooth ones is little of ξ0, but all of the last y."""
    lines = [{"n_pixels": 60, "count": 300}, {"n_pixels": 20, "noise": 3.0}]
    field = SightlinesField(n_lags=5, spacing=1, sightlines=lines)
    powers = np.tile(qg.XiModel(field).mode_powers(A=1, k0=0.5), (1000, 1))
    quick, true = field.shortcut(powers)(powers, rng), field.simulate(powers, rng)
    assert stats.ks_2samp(field.unbounded(quick), field.unbounded(true)).pvalue.min() > 1e-3


def test_a_small_survey_is_simulated_whole():
    field = SightlinesField(n_lags=3, spacing=1, sightlines=[{"n_pixels": 9, "count": 40}])
    assert field.shortcut(np.ones(len(field.wavenumbers))) is None


@pytest.fixture
def columns(rng):
    n_pixels = rng.integers(8, 14, 101)
    size = n_pixels.sum()
    return {
        "n_pixels": n_pixels,
        "weights": rng.random(size) * (rng.random(size) > 0.1),
        "noise": rng.random(size).astype(np.float32),
        "z": rng.uniform(2, 3, 101),
        "resolution": np.full(101, 0.5),
        "count": rng.integers(1, 3, 101),
    }


def in_file(columns):
    Path("inputs").mkdir(exist_ok=True)
    np.savez("inputs/lines.npz", **columns)
    return sightlines_recipe("lines.npz", 4, 300, SPECTRUM)


def test_a_file_of_sightlines_is_like_their_list(write_yaml, columns, monkeypatch):
    bundle = qg.calibrate(write_yaml(in_file(columns), "inputs/in.yaml"))
    ends = columns["n_pixels"].cumsum()
    lines = [
        {
            name: column[end - n : end] if len(column) > 101 else column[i]
            for name, column in columns.items()
        }
        for i, (n, end) in enumerate(zip(columns["n_pixels"], ends, strict=True))
    ]
    monkeypatch.setattr(threads, "thread_count", lambda: 3)
    listed = qg.calibrate(sightlines_recipe(lines, 4, 300, SPECTRUM))
    assert_allclose(bundle.xi_cov, listed.xi_cov, rtol=1e-9)
    assert bundle.field.sightlines[-1].masked == listed.field.sightlines[-1].masked

    block, files = bundle.field.to_files("again")
    for name, content in files.items():
        Path(name).write_bytes(content)
    read = SightlinesField.with_files_read(block, Path())["sightlines"]
    assert all(np.array_equal(read[name], column) for name, column in columns.items())

    bundle.save("b.npz")
    Path("inputs/lines.npz").unlink()
    monkeypatch.setattr(Lines, "window", None)  # a run must start without computing it
    for copy in qg.Bundle.load("b.npz"), pickle.loads(pickle.dumps(bundle)):
        assert (copy.field, copy.content_hash) == (bundle.field, bundle.content_hash)
        fewer = qg.XiLikelihood(copy, n_lags=3).field
        assert_allclose(fewer.expected_xi(copy.mode_powers), bundle.xi_mean[:3])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"noise": [0.1, 0.2]}, r"lines.npz: noise has shape \(2,\); give one .* pixels"),
        ({"z": [2.0]}, "each of the 101 sightlines"),
        ({"scale": np.zeros(101)}, r"scale\[0\] is 0; it must be positive"),
        ({"count": np.full(101, 1.5)}, "whole number"),
        ({"resolution": np.full(101, np.nan)}, "must be finite"),
        ({"weight": [1.0]}, "Did you mean 'weights'"),
        ({"z": np.array([{}])}, "holds Python objects"),
    ],
)
def test_a_bad_file_of_sightlines(write_yaml, columns, change, message):
    with pytest.raises(qg.InputError, match=message):
        qg.calibrate(write_yaml(in_file(columns | change), "inputs/in.yaml"))


def test_a_missing_file_or_an_empty_sightline(workdir):
    with pytest.raises(qg.InputError, match="no file of sightlines at"):
        qg.calibrate(sightlines_recipe("lines.npz"))
    with pytest.raises(qg.InputError, match="every weight of sightline 1 is 0"):
        SightlineTable({"n_pixels": [1, 2], "weights": [1, 0, 0]})
