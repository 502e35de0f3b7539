"""``measure`` with a mask, templates, noise and a frame for each map; and misread files."""

import re
import shlex
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from cobaya.yaml import yaml_load_file
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import qg_likelihood as qg
from qg_likelihood._support.options import read_yaml
from qg_likelihood.cli import main
from qg_likelihood.fields.binned import AngularField
from qg_likelihood.fields.binned.mask import Mask, edge_cosines
from qg_likelihood.fields.binned.sky_map import SkyMap
from qg_likelihood.readers.healpix import read_mask
from qg_likelihood.readers.map_values import empty_share, marks_in_map, zeros_are_marks
from qg_likelihood.readers.measure_header import check_map_header
from qg_likelihood.readers.surveys.layout import field_and_covariance

hp = pytest.importorskip("healpy")
pytest.importorskip("ducc0")
pytestmark = pytest.mark.usefixtures("workdir")

EDGES = [12, 25, 50]
X, Y, Z = hp.pix2vec(8, np.arange(768))
NORTH, EAST = Z.clip(0), 1.0 * (Y > 0.1)


def save(name, maps, **options):
    hp.write_map(name, maps, overwrite=True, **{"dtype": np.float64} | options)


@pytest.fixture
def measure(capsys):
    """The values of the output, or None if it was refused; and all that was printed."""

    def run(flags, edges=EDGES):
        bins = ["--edges", *map(str, edges)] if edges else []
        failed = main(["measure", *shlex.split(flags), *bins, "-o", "out.txt", "--force"])
        said = " ".join(" ".join(capsys.readouterr()).split())
        if failed:
            return None, said
        table = np.loadtxt("out.txt", ndmin=2)
        values = table[:, 4 if "tracer1" in Path("out.txt").read_text() else 2 :].T
        return values[np.isfinite(values)], said

    return run


def expected(maps, *tracers):
    field = AngularField(estimator="map", unit="deg", edges=EDGES, tracers=tracers)
    return qg.measure_maps(field, maps)


def written_field():
    block = read_yaml(Path("in.yaml"))
    return field_and_covariance(block | {"spectrum": None}, Path())[0]


def gaussian_sky(nside, rng, slope=-2.0):
    """κ and its shear."""
    ell, m = hp.Alm.getlm(2 * nside)
    alm = (
        rng.normal(size=2 * len(ell)).view(complex) * (ell > 1) * (ell + 1.0) ** (slope / 2)
    )
    alm[m == 0] = alm[m == 0].real
    return np.array([alm, alm, 0 * alm])


def test_each_map_has_its_own_flags_and_the_input_matches(measure, rng, caplog):
    t, (q, u), counts = (
        rng.normal(size=768),
        rng.normal(size=(2, 768)),
        rng.poisson(9 * NORTH),
    )
    save("t.fits", t), save("n.fits", counts), save("g.fits", [q, u])
    save("north.fits", NORTH), save("east.fits", EAST), save("sigma.fits", 2 + X)
    np.save("two.npy", [X**2, X * Y]), np.save("psf.npy", [Z**2, X * Z])
    xi, _ = measure(
        "t.fits n.fits g.fits --kind temperature counts shear --mask east.fits --mask "
        "north.fits --mask none --remove dipole --remove mean --remove none --beam 9 "
        "--beam 0 --beam 0 --noise sigma.fits --noise auto --noise 0.5 --template "
        "2=two.npy --template 3=psf.npy --write-input in.yaml"
    )
    tracers = [
        {"mask": EAST, "remove": "dipole"},
        {"mask": NORTH, "kind": "counts", "remove": "mean", "templates": [X**2, X * Y]},
        {"mask": Z**0, "spin": 2, "templates": [[Z**2, X * Z]]},
    ]
    assert_allclose(xi, expected([t, counts, q, u], *tracers), atol=1e-14)
    field = written_field()
    assert_allclose(qg.measure_maps(field, [t, counts, q, u]), xi, atol=1e-14)
    facts = [(each.kind, each.beam, each.pixel_window) for each in field.observed]
    assert facts == [("temperature", 9, False), ("counts", 0, True), ("shear", 0, True)]
    poisson = NORTH.sum() / counts.sum() / NORTH[NORTH > 0]
    for tracer, variances in zip(
        field.observed, [(2 + X[EAST > 0]) ** 2, poisson, 0.25], strict=True
    ):
        assert_allclose(tracer.noise_variances(), variances, rtol=1e-5)
    assert not caplog.text


def test_a_header_tells_the_likelihood_of_other_templates(measure, rng, caplog):
    save("a.fits", rng.normal(size=768)), save("b.fits", rng.normal(size=768))
    np.save("t.npy", X**2)
    measure("a.fits b.fits --template 2=t.npy --write-input in.yaml")
    check_map_header("out.txt", written_field())
    assert not caplog.text
    measure("a.fits b.fits --template t.npy")
    check_map_header("out.txt", written_field())
    assert (
        "with remove: none and 1 template, but the bundle is for remove: none."
        in caplog.text
    )


@pytest.mark.parametrize(
    "flag", ["--mask a.fits", "--remove mean", "--beam 1", "--noise 1"]
)
def test_any_other_count_of_a_flag_is_refused(measure, flag):
    save("a.fits", X), save("b.fits", Y)
    for files, count in ("a.fits", 2), ("a.fits b.fits", 3):
        xi, said = measure(f"{files} --write-input in.yaml {' '.join([flag] * count)}")
        assert xi is None
        assert "once for all, or once for each" in said


@pytest.mark.parametrize(
    ("name", "unit", "values"),
    [("RMS", "uK", 3e6), ("II_COV", "K_CMB^2", 9), ("T", "mK^2", 9e6), ("IVAR", "", 1 / 9)],
)
def test_a_noise_map_is_read_by_its_name_and_unit(measure, name, unit, values):
    save("t.fits", X, column_units="K_CMB"), save("w.fits", NORTH)
    save("noise.fits", values + 0 * X, column_names=[name], column_units=unit)
    measure("t.fits --mask w.fits --noise noise.fits --write-input in.yaml")
    assert read_yaml(Path("in.yaml"))["field"]["tracers"] == [
        {"spin": 0, "pixel_variance": 9}
    ]


def test_even_noise_stays_even_under_a_taper_and_falls_when_averaged(measure):
    save("t.fits", X), save("w.fits", NORTH)
    measure("t.fits --mask w.fits --noise 2 --nside 4 --write-input in.yaml", [20, 50])
    (tracer,), kept = written_field().observed, hp.ud_grade(NORTH, 4) > 0
    variances = hp.ud_grade(NORTH**2, 4)[kept] / hp.ud_grade(NORTH, 4)[kept] ** 2
    assert_allclose(tracer.noise_variances(), variances)


def test_masks_that_do_not_overlap_lose_the_bins_without_pairs(measure, rng):
    maps, masks = rng.normal(size=(2, 768)), [1.0 * (Z > 0.3), 1.0 * (Z < -0.3)]
    for name, values in zip("abvw", [*maps, *masks], strict=True):
        save(f"{name}.fits", values)
    xi, said = measure("a.fits b.fits --mask v.fits --mask w.fits --write-input in.yaml")
    assert "left out, such as w of pair [1, 2] from 12 to 25" in said
    assert len(xi) == 5
    assert_allclose(qg.measure_maps(written_field(), maps), xi)


@pytest.mark.parametrize(("old", "new"), ["CG", "GE", "EC"])
def test_rotation_is_healpys_for_scalars_and_shear(old, new, rng):
    alm = gaussian_sky(4, rng)
    before = hp.alm2map(alm, 128)
    after = hp.ud_grade(hp.alm2map(hp.Rotator(coord=[old, new]).rotate_alm(alm), 128), 32)
    grid = Mask.of_weights(np.abs(hp.pix2vec(32, np.arange(12288))[2]) < 0.9, new)
    for rows in slice(1), slice(1, 3):
        sky = SkyMap("sky", 128, np.arange(before.shape[1]), before[rows], old)
        right = after[rows, grid.pixels]
        pushed = sky.averaged(np.ones(len(sky.pixels)), 32, new).at(grid)
        assert np.std(pushed - right) < 0.02 * right.std()
        assert np.std(sky.at(grid) - right) < 0.1 * right.std()


def test_maps_in_unlike_frames_keep_their_cross_correlation(measure, rng):
    alm = gaussian_sky(4, rng)
    kappa, *shear = hp.alm2map(alm, 16)
    turned = hp.alm2map(hp.Rotator(coord="GC").rotate_alm(alm), 16)[1:]
    save("k.fits", kappa, coord="G"), save("g.fits", shear), save("c.fits", turned)
    flags = "--kind temperature shear --mask none --mask none --write-input in.yaml"
    right, said = measure(f"k.fits g.fits {flags}")
    assert (
        "WARNING: g.fits column Q_POLARISATION and U_POLARISATION states no frame" in said
    )
    xi, said = measure(f"k.fits c.fits {flags} --frame galactic C")
    assert "is rotated to the galactic frame" in said
    assert_allclose(xi, right, atol=0.03 * np.abs(right).max())
    assert_allclose(measure(f"k.fits c.fits {flags} --frame C")[0], xi)
    assert "says that it is galactic" in measure(f"k.fits c.fits {flags} --frame C C")[1]
    assert "assumed to be in one" in measure("g.fits c.fits --kind shear")[1]


def test_the_input_has_the_blur_of_a_rotation_and_counts_stay_poissons(measure, rng):
    """The mean ξ of rotated pixels is a sum over pairs of their old centres."""
    save("a.fits", rng.normal(size=3072), coord="G")
    save("n.fits", counts := rng.poisson(50, 3072), coord="C")
    measure(
        "a.fits n.fits --kind temperature counts --mask none --mask none --write-input "
        "in.yaml"
    )
    tracer = written_field().observed[1]
    assert_allclose(
        tracer.noise_variances() * tracer.mask.kept_weights, 1 / counts.mean(), 1e-5
    )
    old = np.array(hp.pix2vec(16, np.arange(3072)))
    new = np.array(hp.pix2vec(16, hp.vec2pix(16, *hp.Rotator(coord="CG")(old))))
    angles = np.degrees(np.arccos((new.T @ new).clip(-1, 1)))
    cosines = (old.T @ old)[(angles >= 7) & (angles < 12)]
    exact = np.polynomial.legendre.legval(cosines, np.eye(25)[24]).mean()
    plain = np.polynomial.legendre.legval(
        np.cos(np.radians(angles[(angles >= 7) & (angles < 12)])), np.eye(25)[24]
    ).mean()
    blur = hp.gauss_beam(np.radians(tracer.beam), 24)[24] ** 2
    assert blur < 0.85
    assert exact / plain == pytest.approx(blur, abs=0.03)


def test_a_mask_that_serves_two_frames_must_state_its_own(measure):
    save("a.fits", X, coord="G"), save("b.fits", Y, coord="C"), save("w.fits", EAST)
    assert "--frame FILE=G" in measure("a.fits b.fits --mask w.fits")[1]
    xi, said = measure("a.fits b.fits --mask w.fits --frame w.fits=G")
    assert "w.fits is rotated to the equatorial frame" in said
    assert np.isfinite(xi).all()


@pytest.mark.parametrize("kept", [np.abs(Z) > 0.2, (Z > 0.2) & (X > -0.3), np.abs(Z) > 0.8])
def test_chosen_bins_keep_most_of_the_information(measure, rng, kept):
    """Against the exact Fisher information on the amplitude, of the pixels and of ξ."""
    save("t.fits", rng.normal(size=768)), save("w.fits", kept)
    flags = "t.fits --mask w.fits --remove mean --noise 0.1 --write-input in.yaml"
    xi = measure(flags, edges=None)[0]
    edges = re.search("--edges (.*)", Path("out.txt").read_text())[1].split()
    assert np.array_equal(measure(flags, edges)[0], xi)
    edges = np.array(edges, float)
    assert np.diff(edges).min() > hp.nside2resol(8, True) / 60
    n, ell = np.array([X, Y, Z])[:, kept], np.arange(1, 33)
    series = np.append(0, (2 * ell + 1) / ell * hp.gauss_beam(0.09, 32)[1:] ** 2 / 40)
    centred = np.eye(kept.sum()) - 1 / kept.sum()
    signal = centred @ np.polynomial.legendre.legval(n.T @ n, series) @ centred
    total = signal + 0.01 * centred
    pixels = np.sum((ratio := np.linalg.pinv(total) @ signal) * ratio.T) / 2
    bins = np.diff(1.0 * (n.T @ n > edge_cosines(np.radians(edges))[:, None, None]), axis=0)
    bins *= 1 - np.eye(kept.sum())
    slopes, forms = np.einsum("ipq,pq->i", bins, signal), bins @ total
    ours = slopes @ np.linalg.solve(2 * np.einsum("ipq,jqp->ij", forms, forms), slopes)
    assert 0.7 < ours / pixels < 1


@pytest.mark.parametrize("nside", [64, 4096])
def test_chosen_bins_hold_every_pair_only_if_the_model_keeps_pixels(measure, rng, nside):
    pixels = hp.query_disc(nside, [1, 0, 0], 13 * hp.nside2resol(nside))
    header = {"NSIDE": nside, "ORDERING": "RING", "PIXTYPE": "HEALPIX"}
    Table({"PIXEL": pixels, "T": rng.normal(size=len(pixels))}, meta=header).write("t.fits")
    _, said = measure("t.fits --remove mean --write-input in.yaml", edges=None)
    assert ("hold every pair" in said) == (nside == 64)
    assert written_field()._sky._keeps_pixels == (nside == 64)


@pytest.mark.parametrize(
    "mark", [hp.UNSEEN * 1e6, hp.UNSEEN / 2.7255e6, -9999, 9999, -1e30, 0]
)
def test_marks_are_left_out_with_a_word(measure, rng, mark):
    sky = rng.normal(0, 100, 768)
    save("t.fits", np.where(EAST, sky, mark), dtype=np.float32)
    xi, said = measure("t.fits")
    assert_allclose(xi, expected(sky, {"mask": EAST}), rtol=1e-5)
    assert "left out" in said
    assert "left out" not in measure("t.fits --missing none")[1]


def test_counts_that_are_zero_outside_their_footprint_get_remedies_that_work(measure, rng):
    save("n.fits", counts := rng.poisson(40 * EAST)), save("w.fits", EAST)
    assert "0 in whole regions" in measure("n.fits --kind counts")[1]
    for remedy in "--missing 0", "--mask w.fits":
        xi, said = measure(f"n.fits --kind counts {remedy}")
        assert "WARNING" not in said
        assert_allclose(xi, expected(counts, {"mask": EAST, "kind": "counts"}), atol=1e-15)


@given(density=st.floats(-2.5, 3), sigma=st.floats(0, 0.7), seed=st.integers(0, 99))
def test_honest_counts_raise_no_alarm_and_half_a_sky_of_zeros_does(density, sigma, seed):
    rng = np.random.default_rng(seed)
    delta = hp.alm2map(gaussian_sky(32, rng, slope=-1)[0], 32)
    counts = 1.0 * rng.poisson(10**density * np.exp(sigma * delta / delta.std()))
    sky, ones = SkyMap("n", 32, np.arange(counts.size), counts[None]), np.ones(counts.size)
    for values in counts, counts / counts.mean() - 1, np.round(30 * delta), 1e21 * delta:
        assert not marks_in_map(values[None]).any()
        assert not zeros_are_marks(values[None])
    assert empty_share(sky, ones) == 0
    counts[: counts.size // 2] = 0
    assert empty_share(sky, ones) > 0.2 or density < -1


def test_shear_is_found_by_its_names_and_conventions(measure, rng):
    kappa, q, u = hp.alm2map(gaussian_sky(8, rng), 8)
    right = expected([q, u], {"spin": 2, "mask": Z**0})
    save("kgg.fits", [kappa, u, q], column_names=["KAPPA", "gamma_2", "gamma_1"])
    save("wee.fits", [2 + X, q, u, X], column_names=["WEIGHT", "E1", "E2", "E1_ERR"])
    save("q.fits", q), save("u.fits", -u, extra_header=[("POLCCONV", "IAU")])
    save("primary.fits", [q, -u])
    fits.setval("primary.fits", "POLCCONV", value="IAU", ext=0)
    np.save("ggw.npy", [q, u, 2 + X])
    for files in (
        "kgg.fits",
        "wee.fits",
        "q.fits u.fits",
        "primary.fits",
        "ggw.npy",
    ):
        xi, said = measure(f"{files} --kind shear")
        assert_allclose(xi, right, err_msg=files)
        assert "choose with" not in said
    np.save("ggk.npy", [q, u, kappa])
    assert "taken from 1 and 2; choose with --column" in measure("ggk.npy --kind shear")[1]
    assert_allclose(measure("ggk.npy --kind shear --column 0 --column 1")[0], right)


def test_a_mask_may_be_a_column_of_its_map_or_a_list_of_pixels(measure, rng):
    sky, pixels = rng.normal(size=768), np.flatnonzero(NORTH)
    save("both.fits", [sky, NORTH], column_names=["I_STOKES", "TMASK"])
    listed = {"HPIX": hp.ring2nest(8, pixels), "ZMAX": X[pixels], "FRACGOOD": NORTH[pixels]}
    Table(listed, meta={"NSIDE": 8, "NEST": 1}).write("list.fits")
    for mask in "both.fits", "both.fits --mask-column TMASK", "list.fits":
        assert_allclose(
            measure(f"both.fits --mask {mask}")[0], expected(sky, {"mask": NORTH})
        )


@pytest.mark.parametrize("dtype", [np.float32, bool])
def test_the_advice_for_healsparse_works(dtype):
    healsparse = pytest.importorskip("healsparse")
    sparse = healsparse.HealSparseMap.make_empty(2, 8, dtype)
    sparse[hp.ring2nest(8, np.flatnonzero(EAST))] = np.ones(int(EAST.sum()), dtype)
    sparse.write("w.hsp")
    with pytest.raises(qg.InputError, match="HealSparse") as refusal:
        read_mask("w.hsp")
    exec(str(refusal.value).split("`")[1])
    assert np.array_equal(read_mask("healpix.fits").weights, EAST)


def test_the_advice_on_orderings_works_for_every_file(measure):
    x, y, z = hp.pix2vec(16, np.arange(3072))
    for name, values in {"t": x * y, "w": z > 0, "dust": x**2 + y}.items():
        np.save(f"{name}.npy", hp.reorder(values, r2n=True))
    flags = "t.npy --mask w.npy --template dust.npy"
    for _ in range(3):
        flags += " " + re.search(r"as with (.*nested)\.", measure(flags)[1])[1]
    right = expected(x * y, {"mask": z > 0, "templates": [x**2 + y]})
    assert_allclose(measure(flags)[0], right)


def test_a_small_patch_of_fine_pixels_takes_little_memory(measure, rng):
    pixels = hp.query_disc(4096, hp.ang2vec(40, 20, lonlat=True), np.radians(0.3))
    header = {"NSIDE": 4096, "ORDERING": "RING", "PIXTYPE": "HEALPIX"}
    Table({"PIXEL": pixels, "T": rng.normal(size=len(pixels))}, meta=header).write("t.fits")
    tracemalloc.start()
    xi, _ = measure("t.fits --write-input in.yaml", [0.05, 0.1, 0.2])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e8
    assert np.array_equal(written_field().mask.pixels, pixels)
    n, t = np.array(hp.pix2vec(4096, pixels)), Table.read("t.fits")["T"]
    angles = np.degrees(np.arccos((n.T @ n).clip(-1, 1)))
    sums = [
        np.histogram(angles, [0.05, 0.1, 0.2], weights=w)[0] for w in (np.outer(t, t), None)
    ]
    assert_allclose(xi, sums[0] / sums[1])


def test_the_spectrum_is_converted_to_the_maps_unit(measure):
    np.savetxt("cl.txt", [[2, 100], [20, 1]], header="l C_l [muK^2]")
    tables = []
    for unit in "uK_CMB", "K_CMB":
        save("t.fits", X * Y, column_units=unit)
        measure("t.fits --spectrum cl.txt --write-input in.yaml")
        tables.append(qg.calibrate("in.yaml").field.table[:, 1])
    assert_allclose(tables, [[100, 1], [100e-12, 1e-12]])


@pytest.mark.parametrize("scale", [40, 1e-3])
def test_the_scale_of_a_mask_changes_no_noise_or_gets_a_warning(measure, rng, scale):
    save("g.fits", rng.normal(size=(2, 768))), save("w.fits", scale * EAST)
    measure("g.fits --kind shear --mask w.fits --write-input in.yaml")
    assert_allclose(written_field().observed[0].noise_variances(), 1, rtol=0.15)
    for mask, warned in (scale * EAST, True), (EAST, False), (NORTH, False):
        field = AngularField(mask=mask, edges=EDGES, tracers=[{"n_eff": 1}])
        assert (
            any("divide the mask" in text for text in field.observed[0].warnings(1))
            == warned
        )


def test_names_stay_text_in_what_is_written(measure, capsys):
    save("t.fits", X * Y)
    np.savetxt("my cl: v2.txt", [[2, 1], [20, 0.01]])
    words = [
        "t.fits",
        "--spectrum",
        "my cl: v2.txt",
        "--write-run",
        "./-r.yaml",
        "--edges",
        "20",
        "50",
        "-o",
        "1e3",
    ]
    assert main(["measure", *words]) == 0
    command = capsys.readouterr().out.split("Next:")[1].splitlines()[1]
    assert main(shlex.split(command)[1:]) == 0
    assert (
        yaml_load_file("-r.yaml")["likelihood"]["qg_likelihood.QGLikelihood"]["data"]
        == "1e3"
    )


@given(st.lists(st.sampled_from([0, 0, 0.5, 1]), min_size=12, max_size=12).filter(any))
def test_a_masks_runs_are_those_of_its_weights(weights):
    mask = Mask.of_weights(weights)
    assert mask.weights.tolist() == weights
    assert np.diff(mask.runs[:, 1]).all()
