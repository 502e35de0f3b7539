"""What ``measure`` derives from a fiducial: weights, and the calibration input."""

import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import toeplitz
from scipy.signal import lfilter

import qg_likelihood as qg
from qg_likelihood._support.options import read_yaml
from qg_likelihood.cli import main
from qg_likelihood.fields import field_from_options
from qg_likelihood.readers.measured_xi import read_xi

from reference import write_deltas


def status(flags):
    lags = "" if "--n-lags" in flags else "--n-lags 4"
    return main(f"measure {lags} -o out.txt --force {flags}".split())


def written(flags):
    assert status(f"{flags} --write-input in.yaml") == 0
    return read_yaml(Path("in.yaml"))


def test_a_series_with_errors_is_weighted_by_them(workdir, rng):
    sigma = rng.uniform(0.2, 3, 80)
    flux = lfilter([1.0], [1.0, -0.7], rng.normal(size=80)) + rng.normal(0, sigma)
    table = np.column_stack([np.arange(80) / 2, flux, sigma])
    np.savetxt("g.csv", table, delimiter=",", header="time,flux,flux_err", comments="")
    flags = "g.csv --weighted --remove-slope --spectrum exponential --params A=2 r0=1.5"
    field = written(flags)["field"]
    xi, weights = np.loadtxt("out.txt")[:, 1], np.array(field["sightlines"][0]["weights"])

    trends = np.vander(np.arange(80), 2)
    keep = np.eye(80) - trends @ np.linalg.pinv(trends)
    signal = np.trace(keep @ toeplitz(2 * np.exp(-np.arange(80) / 3))) / 80
    assert_allclose(weights, (signal + sigma.min() ** 2) / (signal + sigma**2), rtol=0.01)
    assert field["remove_slope"]
    assert_allclose(xi, qg.measure_xi(flux, 4, weights=weights, remove_slope=True), 1e-12)
    assert status(flags) == 0
    assert np.array_equal(np.loadtxt("out.txt")[:, 1], xi)


def test_a_sightline_with_more_signal_needs_less_weight(workdir, rng):
    """Without noise, the weights give each sightline the same variance."""
    write_deltas("a.fits", rng)
    content = written("a.fits --weighted --noise 0")
    variances = []
    for line in content["field"]["sightlines"]:
        alone = content | {"field": content["field"] | {"sightlines": [line]}}
        xi0 = qg.calibrate(alone | {"range": None, "realisations": 50}).xi_mean[0]
        variances.append(xi0 * line.get("weights", 1) ** 2)
    assert len(variances) == 4
    assert_allclose(variances, variances[0], rtol=0.01)


def test_many_pixels_go_in_a_binary_file(workdir, rng, capsys):
    ivar, delta = rng.uniform(4, 25, 118), rng.normal(size=118)
    for i in range(21):
        write_deltas(f"{i}.fits", rng, DELTA=delta, IVAR=ivar * (1 + i))
    assert status(". --weighted --write-input survey/in.yaml") == 0
    assert "Wrote survey/in.sightlines.npz" in capsys.readouterr().out
    source = Path("survey/in.yaml")
    assert source.stat().st_size < 1000
    source.write_text(source.read_text().replace("20000", "200"))
    lines = qg.calibrate(source).field.sightlines
    assert lines[0].sigma[:10] == pytest.approx(ivar[:10] ** -0.5)
    pixels = np.tile(np.insert(delta, [10] * 3, np.nan), (84, 1))
    xi = qg.measure_xi(pixels, 4, weights=[line.pixel_weights for line in lines])
    assert_allclose(np.loadtxt("out.txt")[:, 1], xi)


def test_a_long_series_needs_little_memory(workdir, rng):
    np.save("g.npy", lfilter([1.0], [1.0, -0.99], rng.normal(size=22_000)))
    tracemalloc.start()
    content = written("g.npy --n-lags 16")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100e6
    assert content["spectrum"]["r0"] == pytest.approx(-1 / np.log(0.99), rel=0.3)


def test_the_forests_range_holds_the_examples_prior(workdir, root, rng):
    write_deltas("a.fits", rng)
    example = read_yaml(root / "yaml/calibrate_sightlines.yaml")["range"]
    for bounds in written("a.fits")["range"], example:
        for name, param in read_yaml(root / "yaml/lya.yaml")["params"].items():
            low, high = bounds[name]
            assert low <= param["prior"]["min"] < param["prior"]["max"] <= high
    assert "calibrate --over RUN.yaml" in Path("in.yaml").read_text()
    assert written("a.fits --range n_F=-4:-2 B_F=3:4")["range"] == {
        "A_F": [0.03, 0.12],
        "n_F": [-4, -2],
        "B_F": [3, 4],
    }
    assert "range" not in written("a.fits --no-range")


@pytest.mark.parametrize(
    ("flags", "shape", "bounds"),
    [
        ("--spectrum power_law --params A=3 n=-1", "n", [-1.75, -0.25]),
        ("--spectrum power_law --params A=3 n=-0.5 --keep-mean", "n", [-0.875, -0.125]),
        ("--spectrum gaussian --params A=3 k0=1.5 --periodic", "k0", [1, 2.25]),
    ],
)
def test_the_default_range_can_be_calibrated(workdir, rng, flags, shape, bounds):
    np.save("g.npy", rng.normal(size=64))
    content = written(f"g.npy {flags}")
    assert content["range"] == {"A": [1, 9], shape: bounds}
    qg.calibrate(content | {"realisations": 2000})


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--weighted", "needs the noise of every series"),
        ("--weighted --periodic", "--weighted has no use for a periodic field"),
        ("--remove-slope --keep-mean", "--keep-mean has no use with --remove-slope"),
        ("--range A=1:2", "--range has no use without --write-input"),
        ("--write-input in.yaml --range A=2:1", "a lower and a higher end"),
        ("--write-input in.yaml --range r=1:2", "Did you mean 'r0'"),
        (
            "--write-input in.yaml --spectrum power_law --params A=1 n=-2 --keep-mean",
            "xi is infinite",
        ),
    ],
)
def test_flags_that_cannot_work(workdir, rng, capsys, flags, message):
    np.save("g.npy", rng.normal(size=64))
    assert status(f"g.npy {flags}") == 2
    assert message in capsys.readouterr().err
    assert not Path("out.txt").exists()


@pytest.mark.parametrize(
    ("for_bundle", "for_data", "warning"),
    [
        ("a.csv --weighted --remove-slope", "a.csv --weighted --remove-slope", None),
        ("g.txt", "g.txt --weighted --noise 0.3", None),
        ("g.txt --periodic", "g.txt --periodic", None),
        ("a.csv --weighted", "a.csv", "no weights, but the bundle is for weights"),
        ("a.csv", "a.csv --weighted", "with weights, but the bundle is for no weights"),
        ("a.csv", "a.csv --remove-slope", "slope removed, but the bundle is for each mean"),
        ("a.csv --keep-mean", "a.csv", "the bundle is for means kept"),
        ("a.csv", "a.csv g.txt", "with 160 good pixels, but the bundle is for 80"),
        ("g.txt", "g.txt --periodic", "--periodic, but the bundle is for sightlines"),
        ("g.txt --periodic", "g.txt", "no wrapping round"),
        ("g.txt --periodic", "g.txt h.txt --periodic", "2 field(s) of 80, but"),
    ],
)
def test_xi_that_was_measured_with_other_flags_than_its_bundle(
    workdir, rng, caplog, for_bundle, for_data, warning
):
    table = np.column_stack([np.arange(80), rng.normal(size=80), rng.uniform(0.2, 1, 80)])
    np.savetxt("a.csv", table, delimiter=",", header="time,flux,flux_err", comments="")
    for name in "g.txt", "h.txt":
        np.savetxt(name, rng.normal(size=80))
    field = field_from_options(written(f"{for_bundle} --no-range")["field"], n_lags=4)
    assert status(for_data) == 0
    caplog.clear()
    read_xi("out.txt").on_field(field)
    assert warning in caplog.text if warning else not caplog.text


@pytest.mark.parametrize(("unit", "warns"), [(1, False), (3, True), (1000, True)])
def test_errors_in_another_unit_are_noticed(workdir, rng, capsys, unit, warns):
    sigma = rng.uniform(0.5, 2, 300)
    table = np.column_stack([rng.normal(0, sigma), unit * sigma])
    np.savetxt("g.txt", table, header="flux flux_err")
    written("g.txt --no-range")
    assert ("the noise alone has a variance" in capsys.readouterr().out) == warns


@pytest.mark.parametrize(
    ("r0", "kept", "noise"), [(50, 0.5, 0.05), (3, 0.3, 0), (40, 0.8, 1), (400, 1, 0.02)]
)
def test_the_proposed_r0_is_not_biased_by_gaps_or_noise(workdir, rng, r0, kept, noise):
    rho, n = np.exp(-1 / r0), 4000
    flux = lfilter([np.sqrt(1 - rho**2)], [1, -rho], rng.normal(size=2 * n))[n:]
    table = np.column_stack([np.arange(n) / 2, rng.normal(flux, noise), np.full(n, noise)])
    np.savetxt("g.txt", table[rng.random(n) < kept], header="time flux flux_err")
    content = written("g.txt")
    # The variance of n / r0 independent stretches scatters by √(2 r0 / n), and r0 with it.
    scatter = 0.05 + np.sqrt(2 * r0 / n)
    assert abs(np.log(content["spectrum"]["r0"] / (r0 / 2))) < 2.5 * scatter
    assert content["range"]["r0"][0] < r0 / 2 < content["range"]["r0"][1]


def test_a_fiducial_outside_the_range_gets_a_warning(workdir, rng, caplog):
    np.save("g.npy", rng.normal(size=64))
    written("g.npy --params r0=2 --range r0=1:3")
    assert "is outside" not in caplog.text
    written("g.npy --params r0=2 --range r0=3:9 --weighted --noise 0.1")
    assert caplog.text.count("fiducial r0=2 is outside --range r0=3:9") == 1
