import numpy as np
import pytest

import qg_likelihood as qg
from qg_likelihood.bundle import FORMAT_VERSION


def test_round_trip(toy, workdir):
    toy.save("sub/copy.npz")
    copy = qg.Bundle.load("sub/copy.npz")
    assert (copy.recipe, copy.content_hash) == (toy.recipe, toy.content_hash)


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_every_released_format_opens_whole(root, version):
    """The files in tests/bundles were written by released code. Never remake them."""
    path = root / "tests" / "bundles" / f"format_{version}.npz"
    bundle = qg.Bundle.load(path)
    with np.load(path) as stored:
        for name in set(stored) - {"format_version", "input"}:
            assert np.array_equal(getattr(bundle, name), stored[name])
    assert (bundle.field.n_grid, bundle.recipe.fiducial) == (16, {"A": 1.0, "k0": 0.4})
    like = qg.XiLikelihood(bundle, data=[0.3, 0.1, -0.05, -0.04])
    assert like(qg.XiModel(like.field).xi(A=1.1, k0=0.35)) == pytest.approx(
        6.9123877, abs=1e-6
    )


def test_nothing_is_lost_on_a_refused_or_failed_write(toy, workdir, monkeypatch):
    before = (workdir / "xi.txt").read_bytes()
    with pytest.raises(qg.InputError, match="--force"):
        toy.save("xi.txt")

    def fail(file, **arrays):
        file.write(b"half")
        raise OSError("disk full")

    monkeypatch.setattr(np, "savez", fail)
    with pytest.raises(OSError, match="disk full"):
        toy.save("xi.txt", overwrite=True)
    assert [path.read_bytes() for path in workdir.iterdir()] == [before]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 99}, "format 99.*Upgrade"),
        ({"y_cov": None}, "has no 'y_cov'"),
        ({"y_mean": np.zeros(3)}, "y_mean has shape"),
        ({"xi_mean": np.full(32, np.nan)}, r"xi_mean\[0\] is nan"),
        ({"input": np.array([{}], dtype=object)}, "damaged"),
    ],
)
def test_damaged_bundles(root, workdir, change, message):
    with np.load(root / "data" / "toy.npz") as stored:
        content = dict(stored) | change
    np.savez("bad.npz", **{k: v for k, v in content.items() if v is not None})
    with pytest.raises(qg.InputError, match=f"bad.npz.*{message}"):
        qg.Bundle.load("bad.npz")


@pytest.mark.parametrize("size", [0, 100, 50_000])
def test_truncated_bundles(root, workdir, size):
    (workdir / "cut.npz").write_bytes((root / "data" / "toy.npz").read_bytes()[:size])
    with pytest.raises(qg.InputError, match=r"cut\.npz is not a bundle"):
        qg.Bundle.load("cut.npz")
