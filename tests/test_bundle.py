import contextlib
import io
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import qg_likelihood as qg
from qg_likelihood._support.arrays import checksum
from qg_likelihood.bundle import FORMAT_VERSION
from qg_likelihood.cli import main

from reference import damaged, recipe

#: For each file in tests/bundles, what the release that wrote it gave.
RELEASED = {
    "format_1": (6.9123877, "b294d4c03896"),
    "format_2": (6.2767744, "6e382cd2fe82"),
    "format_2_mocks": (6.4876457, "ece19cecd467"),
    "format_2_sightlines": (-9.5434068, "8e97e06e638f"),
    "format_3": (6.2767744, "6e382cd2fe82"),
    "format_4": (6.2767744, "6e382cd2fe82"),
    "format_5": (6.2767744, "6e382cd2fe82"),
}


def stored(root, name):
    with np.load(root / "tests" / "bundles" / f"{name}.npz") as file:
        return dict(file)


def test_round_trip(toy, workdir):
    toy.save("sub/copy.npz")
    copy = qg.Bundle.load("sub/copy.npz")
    assert (copy.recipe, copy.content_hash) == (toy.recipe, toy.content_hash)


@pytest.mark.parametrize("name", RELEASED)
def test_every_released_format_opens_whole(root, workdir, name):
    """The files in tests/bundles were written by released code. Never remake them."""
    assert {f"format_{n + 1}" for n in range(FORMAT_VERSION)} <= set(RELEASED)
    old = qg.Bundle.load(root / "tests" / "bundles" / f"{name}.npz")
    old.save("new.npz")
    for bundle in old, qg.Bundle.load("new.npz"):
        for key, array in stored(root, name).items():
            if key not in ("format_version", "input", "checksum") and "." not in key:
                assert np.array_equal(getattr(bundle, key), array)
        theory = 1.1 * bundle.xi_mean
        if "mocks" not in name:
            assert bundle.recipe.fiducial == {"A": 1.0, "k0": 0.4}
            theory = qg.XiModel(bundle.field).xi(A=1.1, k0=0.35)
        value = qg.XiLikelihood(bundle, data=[0.3, 0.1, -0.05, -0.04])(theory)
        assert (value, bundle.content_hash) == pytest.approx(RELEASED[name], abs=1e-6)


def test_the_migration_gives_what_format_1_lacks(root):
    bundle = qg.Bundle.load(root / "tests" / "bundles" / "format_1.npz")
    assert (bundle.field.n_grid, bundle.format_version) == (16, 1)
    assert np.allclose(bundle.mode_powers, bundle.recipe.mode_powers(), rtol=1e-14)
    assert np.allclose(bundle.xi_cov_root.T @ bundle.xi_cov_root, bundle.xi_cov, rtol=1e-12)


@pytest.mark.parametrize(
    "key", ["y_cov", "xi0_fit", "input", "made_with", "format_version"]
)
def test_any_alteration_is_noticed(root, workdir, key):
    content = stored(root, "format_2")
    if key in ("input", "made_with"):
        content[key] = str(content[key]).replace("2", "3")
    else:
        content[key] = 1 if key == "format_version" else np.nextafter(content[key], 9)
    np.savez("bad.npz", **content)
    with pytest.raises(qg.InputError, match=r"bad\.npz .* altered after it was written"):
        qg.Bundle.load("bad.npz")


@pytest.mark.parametrize("name", ["format_1", "format_2"])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 99}, "format 99.*Upgrade"),
        ({"format_version": None}, "has no 'format_version'"),
        ({"y_cov": None}, "has no 'y_cov'"),
        ({"y_mean": np.zeros(3)}, "y_mean has shape"),
        ({"xi_mean": np.full(4, np.nan)}, r"xi_mean\[0\] is nan"),
        ({"xi0_bins": np.zeros(16)}, "not positive and in order"),
        ({"input": "[]"}, "damaged"),
        ({"input": np.array([{}], dtype=object)}, "Python objects"),
    ],
)
def test_damaged_bundles(root, workdir, name, change, message):
    content = {k: v for k, v in (stored(root, name) | change).items() if v is not None}
    if content.pop("checksum", None) and np.asarray(content["input"]).dtype != object:
        content["checksum"] = checksum(content)  # as a faulty writer would
    np.savez("bad.npz", **content)
    with pytest.raises(qg.InputError, match=f"bad.npz.*{message}"):
        qg.Bundle.load("bad.npz")


def test_format_1_must_agree_with_its_modes(root, workdir):
    content = stored(root, "format_1")
    np.savez("bad.npz", **content | {"xi_mean": 1.001 * content["xi_mean"]})
    with pytest.raises(qg.InputError, match="xi_mean does not fit its modes"):
        qg.Bundle.load("bad.npz")


@pytest.mark.parametrize("size", [0, 100, 50_000])
def test_truncated_bundles(root, workdir, size):
    (workdir / "cut.npz").write_bytes((root / "data" / "toy.npz").read_bytes()[:size])
    with pytest.raises(qg.InputError, match=r"cut\.npz is not a bundle"):
        qg.Bundle.load("cut.npz")


def test_an_array_that_claims_terabytes_is_not_allocated(workdir):
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
    np.lib.format.write_array_header_1_0(array := io.BytesIO(), header)
    with zipfile.ZipFile("bad.npz", "w") as file:
        file.writestr("y_cov.npy", array.getvalue())
    with pytest.raises(qg.InputError, match="size does not fit its shape"):
        qg.Bundle.load("bad.npz")


@settings(max_examples=300, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.data())
def test_any_damage_is_refused_or_harmless(root, workdir, data):
    original = (root / "tests" / "bundles" / "format_2.npz").read_bytes()
    Path("b.npz").write_bytes(data.draw(damaged([original])))
    with contextlib.suppress(qg.InputError):
        assert qg.Bundle.load("b.npz").content_hash == RELEASED["format_2"][1]


def test_loading_never_imports_the_spectrum_that_made_it(workdir):
    Path("tripwire.py").write_text("open('imported', 'w').close()\nP = lambda k, A: A / k")
    qg.calibrate(recipe(model="tripwire:P", A=1)).save("b.npz")
    Path("imported").unlink()
    del sys.modules["tripwire"]
    like = qg.XiLikelihood("b.npz", data="xi.txt")
    assert np.isfinite(like(like.bundle.xi_mean))
    assert main(["info", "b.npz"]) == main(["mock", "b.npz", "-o", "m.txt"]) == 0
    assert not Path("imported").exists()


@pytest.mark.parametrize(
    ("name", "form", "value", "content_hash"),
    [
        ("3_range", "quasi_gaussian", 6.819336, "2841f4fcac9f"),
        ("3_sightlines", "quasi_gaussian", 4.871240, "6b408c44e071"),
        ("3_survey", "tilted", 7.595835, "010f37652cac"),
        ("4_survey", "saddlepoint", 3.598668, "973a58281f53"),
        ("5_survey", "saddlepoint", 10.433409, "1d41296d5db9"),
    ],
)
def test_each_kind_opens_whole(root, workdir, name, form, value, content_hash):
    bundle = qg.Bundle.load(root / "tests" / "bundles" / f"format_{name}.npz")
    bundle.save("copy.npz")
    # A survey's scatter was corrected in format 5, and an older one's is computed again.
    corrected = name in ("3_survey", "4_survey")
    modes = "kernels dof means noise within across mixing transposed accuracy block"
    remade = {f"field.{key}" for key in [*modes.split(), "block_covariance", "block_means"]}
    remade = remade if corrected else set()
    with np.load("copy.npz") as copy:
        assert qg.Bundle.load("copy.npz").content_hash == content_hash
        for key, array in stored(root, f"format_{name}").items():
            if key not in ("format_version", "checksum", "input") and key not in remade:
                assert np.array_equal(copy[key], array)
    like = qg.XiLikelihood(bundle, form=form, data=1.2 * bundle.xi_mean)
    assert like(1.1 * bundle.xi_mean) == pytest.approx(
        value, abs=0.01 if corrected else 1e-4
    )
    assert bundle.content_hash == content_hash
