"""``measure`` on HEALPix maps, the files that it reads, and the runs that it writes."""

import gzip
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from cobaya.model import get_model
from numpy.testing import assert_allclose

import qg_likelihood as qg
from qg_likelihood._support.options import read_yaml
from qg_likelihood.cli import main
from qg_likelihood.errors import InputError
from qg_likelihood.maths.wigner import ring_averages
from qg_likelihood.readers.healpix import read_mask

from reference import write_deltas

hp = pytest.importorskip("healpy")
pytest.importorskip("ducc0")

EDGES = [12, 25, 50]
VECTORS = np.array(hp.pix2vec(8, np.arange(768))).T


def status(flags, edges=EDGES):
    bins = ["--edges", *map(str, edges)] if edges else []
    return main(["measure", *flags.split(), *bins, "-o", "out.txt", "--force"])


def measure(flags, edges=EDGES):
    assert status(flags, edges) == 0
    return np.loadtxt("out.txt")


def pair_sums(values, weights):
    n = np.array(hp.pix2vec(hp.get_nside(values), np.arange(len(values)))).T
    angles = np.degrees(np.arccos((n @ n.T).clip(-1, 1)))
    top, bottom = (
        np.histogram(angles, EDGES, weights=np.outer(x, x))[0]
        for x in (weights * values, weights)
    )
    return top / bottom


def save(name, maps, **options):
    hp.write_map(name, maps, overwrite=True, **{"dtype": np.float64} | options)


@pytest.fixture
def sky(workdir, rng):
    """A map in map.fits, and a fractional mask in mask.fits."""
    values = VECTORS[:, 0] * VECTORS[:, 1] + rng.normal(0, 0.1, 768)
    weights = (VECTORS @ [0.6, 0, 0.8] > 0.6) * rng.choice([0.5, 1.0], 768)
    save("map.fits", values, coord="G")
    save("mask.fits", weights, coord="G")
    return values, weights


def test_planck_gives_the_reference(workdir, public_data):
    folder = public_data / "planck"
    reference = np.loadtxt(folder / "reference.txt")
    flags = f"{folder}/commander_16.fits --mask {folder}/mask_16.fits --remove dipole"
    assert_allclose(measure(flags, [*reference[:, 0], 172.5]), reference[:, :3], atol=5e-4)


def test_every_layout_of_a_file_gives_the_same_mask(workdir, rng):
    weights = rng.choice([0, 0.25, 1], 3072)
    nested, unseen = hp.reorder(weights, r2n=True), np.where(weights, weights, hp.UNSEEN)
    save("wide.fits.gz", weights)
    save("narrow.fits", nested, nest=True, fits_IDL=False)
    save("unseen.fits", unseen, dtype=np.float32)
    save("partial.fits", hp.reorder(unseen, r2n=True), nest=True, partial=True)
    save("two.fits", [nested, weights], column_names=["A", "B"])
    np.save("ring.npy", weights)
    np.save("nested.npy", nested)
    for source in [
        *("wide.fits.gz", "narrow.fits", "unseen.fits", "partial.fits", "ring.npy"),
        {"file": "two.fits", "column": "b"},
        {"file": "nested.npy", "ordering": "nested"},
    ]:
        assert np.array_equal(read_mask(source).weights, weights), source


def test_a_smooth_array_in_the_wrong_order_is_noticed(workdir, caplog):
    np.save("m.npy", hp.pix2vec(16, np.arange(3072), nest=True)[0] > 0.3)
    with pytest.raises(InputError, match="looks NESTED"):
        read_mask("m.npy")
    read_mask({"file": "m.npy", "ordering": "ring"})
    assert "looks NESTED" in caplog.text


def test_damaged_and_oversized_files_are_refused(sky):
    whole = Path("mask.fits").read_bytes()
    Path("short.fits").write_bytes(whole[:7000])
    Path("short.fits.gz").write_bytes(gzip.compress(whole)[:-300])
    fits.setval("map.fits", "NSIDE", value=8192, ext=1)
    np.save("odd.npy", np.ones(100))
    Path("short.npy").write_bytes(Path("odd.npy").read_bytes()[:200])
    for name, message in {
        "short.fits": "cut short",
        "short.fits.gz": "damaged",
        "short.npy": "cut short",
        "map.fits": "over the limit",
        "odd.npy": "12 nside²",
    }.items():
        with pytest.raises(InputError, match=message):
            read_mask(name)


def test_unseen_pixels_leave_the_mask_that_is_written(sky):
    values, weights = sky
    values[weights == 0], gone = np.nan, np.flatnonzero(weights)[:9]
    values[gone], weights[gone] = hp.UNSEEN, 0
    save("map.fits", hp.reorder(values, r2n=True), nest=True)
    xi = measure("map.fits --mask mask.fits --write-input in.yaml")[:, 2]
    assert_allclose(xi, pair_sums(np.where(weights, values, 0), weights))
    assert np.array_equal(np.load("in_mask.npy"), weights)


@pytest.mark.parametrize("nside", [8, 4])
def test_counts_become_an_overdensity_with_poissons_noise(sky, rng, nside):
    counts = rng.poisson(40 * sky[1])
    np.save("n.npy", counts)
    flags = f"n.npy --mask mask.fits --kind counts --nside {nside} --write-input in.yaml"
    xi = measure(flags)[:, 2]
    counts, weights = (hp.ud_grade(1.0 * x, nside) for x in (counts, sky[1]))
    mean = counts.sum() / weights.sum()
    assert_allclose(xi, pair_sums(counts / (mean * weights.clip(1e-9)) - 1, weights))
    field = read_yaml(Path("in.yaml"))["field"]
    assert field["remove"] == "mean"
    assert field["tracers"][0]["noise"] == pytest.approx(hp.nside2pixarea(8) / mean, 1e-5)


def test_a_mask_of_another_nside_is_converted(sky):
    values, weights = sky
    save("coarse.fits", hp.ud_grade(weights, 4))
    expected = pair_sums(values, hp.ud_grade(hp.ud_grade(weights, 4), 8))
    assert_allclose(measure("map.fits --mask coarse.fits")[:, 2], expected)
    fine, holed = hp.ud_grade(weights, 16), np.flatnonzero(weights)[5]
    fine[hp.nest2ring(16, 4 * hp.ring2nest(8, holed))], weights[holed] = 0, 0
    save("fine.fits", fine)
    assert_allclose(measure("map.fits --mask fine.fits")[:, 2], pair_sums(values, weights))


def test_shear_around_a_mass_is_tangential_in_each_convention(workdir):
    """Kaiser and Squires: the E modes of the shear are those of the convergence."""
    ell, _ = hp.Alm.getlm(12)
    kappa = hp.map2alm(np.exp(8 * VECTORS @ [0.6, 0, 0.8]), lmax=12) * (ell > 1)
    k, q, u = hp.alm2map([kappa, kappa, 0 * kappa], 8)
    save("k.fits", k)
    save("iqu.fits", [k, q, u])
    save("iau.fits", [q, -u], extra_header=[("POLCCONV", "IAU")])
    np.save("g1.npy", -q)
    np.save("g2.npy", u)
    kinds = "--kind temperature shear"
    table = measure(f"k.fits iqu.fits {kinds}", [8, 20])
    assert table[1, :2].tolist() == [1, 2]
    d20 = ring_averages(2, 0, np.radians([[8.0, 20.0]]), 12)[0]
    gamma_t = (2 * np.arange(13) + 1) * hp.alm2cl(kappa) @ d20 / (4 * np.pi)
    assert table[1, 6] == pytest.approx(gamma_t, rel=0.1)  # the pixels are coarse
    assert gamma_t > 0
    for files in (
        "k.fits iau.fits",
        "k.fits g1.npy g2.npy --flip-g1",
        "iqu.fits --column 0 --column 1 --column 2",
    ):
        assert_allclose(measure(f"{files} {kinds}", [8, 20]), table)


@pytest.mark.parametrize(
    ("change", "flags", "message"),
    [
        (lambda d, w: save("mask.fits", 0 * w), "", "0 everywhere"),
        (lambda d, w: save("mask.fits", w - 0.1), "", "not negative"),
        (lambda d, w: save("map.fits", d * np.nan), "", "nan in pixel"),
        (lambda d, w: save("map.fits", np.where(w, hp.UNSEEN, d)), "", "no pixel is both"),
        (lambda d, w: save("b.fits", hp.ud_grade(d, 4)), "b.fits", "--nside 4"),
        (None, "--nside 16", "only lower"),
        (None, "--nside 3", "do not tile"),
        (None, "--kind counts", "cannot be counts"),
        (None, "--kind shear", "two columns"),
        (None, "--ordering nested", "says that it is RING"),
        (None, "--unit arcmin", "no two pixels"),
        (None, "--n-lags 3", "no use"),
        (None, "--write-input in.yaml --spectrum none.txt", "no spectrum file"),
        (None, "--write-run run.yaml --range B=1:2", "'B'"),
    ],
)
def test_bad_input_is_refused_and_nothing_is_written(sky, capsys, change, flags, message):
    if change:
        change(*sky)
    assert status(f"map.fits {flags} --mask mask.fits") == 2
    assert message in capsys.readouterr().err
    assert not Path("out.txt").exists()


def test_long_work_is_refused_with_an_nside_that_works(sky, capsys, monkeypatch):
    monkeypatch.setattr("qg_likelihood.cli.measure.maps._MOST_SECONDS", 2e-4)
    assert status("map.fits", [40, 90]) == 2
    nside = capsys.readouterr().err.split("--nside ")[1].split(",")[0]
    assert status(f"map.fits --nside {nside}", [40, 90]) == 0


@pytest.mark.usefixtures("rough_scatter")
def test_the_likelihood_reads_the_output_and_notices_another_estimator(sky, caplog):
    save("two.fits", [sky[0], sky[0] ** 2, sky[0] ** 3])
    flags = "map.fits two.fits --kind temperature shear --mask mask.fits"
    table = measure(f"{flags} --remove mean --noise 0.1 --write-input in.yaml")
    bundle = qg.calibrate("in.yaml", test_maps=False)
    assert status(f"{flags} --remove mean --unit arcmin", [720, 1500, 3000]) == 0
    expected = table[:, 4:].T[np.isfinite(table[:, 4:].T)]
    assert_allclose(qg.XiLikelihood(bundle, form="gaussian", data="out.txt").data, expected)
    assert "was measured with" not in caplog.text
    save("mask.fits", sky[1] ** 2)
    measure(f"{flags} --remove dipole")
    qg.XiLikelihood(bundle, form="gaussian", data="out.txt")
    assert "measured with mask: " in caplog.text
    assert "remove: dipole, but" in caplog.text


@pytest.mark.parametrize(
    "flags",
    [
        "map.fits --mask mask.fits --noise 0.1 --edges 12 25 50",
        "series.npy --n-lags 3",
        "series.npy --n-lags 3 --periodic --no-range",
        "deltas.fits --n-lags 3 --no-range",
    ],
)
def test_a_written_run_works_as_it_stands(sky, rng, flags, write_yaml):
    np.save("series.npy", np.convolve(rng.normal(size=66), [1, 1, 1], "valid"))
    write_deltas("deltas.fits", rng)
    measure(f"{flags} --write-run run.yaml", edges=None)
    given, run = read_yaml(Path("run_input.yaml")), read_yaml(Path("run.yaml"))
    for name, ends in given.get("range", {}).items():
        assert list(run["params"][name]["prior"].values()) == ends
    if "realisations" in given:
        write_yaml(given | {"realisations": 5000}, "run_input.yaml")
    assert main(["calibrate", "run_input.yaml", "-o", "run_input.npz"]) == 0
    start = {name: block["ref"] for name, block in run["params"].items()}
    assert np.isfinite(get_model(run).logpost(start))
