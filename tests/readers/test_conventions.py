"""Data, covariance and spectrum each have an order, a unit and a convention.

Where a message advises a remedy, the test takes it from the message and follows it.
"""

import logging
import pickle
import re
from pathlib import Path

import numpy as np
import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from survey_reference import EDGES, LENSES, SOURCES, angular, data_of, write_two_point

import qg_likelihood as qg
from qg_likelihood.readers.spectrum import TableBlock
from qg_likelihood.readers.surveys.cuts import kept_by
from qg_likelihood.readers.surveys.layout import field_and_covariance
from qg_likelihood.readers.surveys.rows import Order

pytestmark = pytest.mark.usefixtures("shared_skies")

FIVE = SOURCES, SOURCES, SOURCES, LENSES, LENSES
CENTRES = np.sqrt(EDGES[1:] * EDGES[:-1])
RADIAL = {"kind": "radial", "volume": 2e9, "noise": 3e3, "edges": np.linspace(26, 106, 11)}
K = np.geomspace(1e-4, 20, 60)
POWER = {"file": np.column_stack([K, 4e6 * K / (1 + (K / 0.02) ** 2) ** 1.25])}


@pytest.fixture(scope="module")
def five():
    return qg.calibrate(angular(*FIVE))


@pytest.fixture(scope="module")
def one():
    return qg.calibrate(angular())


@pytest.fixture(scope="module")
def radial():
    return qg.calibrate({"field": RADIAL, "spectrum": POWER})


def matched(covariance, given=None, **field):
    """The field and its matrix, without the cost of a bundle."""
    given = given or angular()
    described = {k: v for k, v in (given["field"] | field).items() if v is not None}
    block = given | {"field": described, "covariance": covariance}
    field, found = field_and_covariance(block, Path.cwd())
    return field, found.matrix


def advice(message, after, file):
    """The block of YAML that a message gives after these words, for this file."""
    text = re.search(rf"{after} ?(\{{.*?\}})(\.|,) ?(or|[A-Z]|$)", str(message), re.M)[1]
    block = yaml.safe_load(text)
    return {key: file if value == "FILE" else value for key, value in block.items()}


def refusal(function, *args, **keywords):
    with pytest.raises(qg.InputError) as caught:
        function(*args, **keywords)
    return str(caught.value)


def rows_of(field, blocks):
    """The entries of these blocks, such as ``w45``, with the separation fastest."""
    found = field.bins.blocks()
    return np.concatenate([found[b[:-2], int(b[-2]), int(b[-1])] for b in blocks])


def listing(statistic, pairs):
    return [statistic + pair for pair in pairs.split()]


# The order of bare values

BY_ROW = "11 12 13 22 23 33"
ORDERS = [
    (
        {"statistics": ["wtheta", "gammat", "xim", "xip"], "pairs": "lens_first"},
        listing("w", "44 45 55")
        + listing("gamma_t", "14 24 34 15 25 35")
        + listing("xi_minus", BY_ROW)
        + listing("xi_plus", BY_ROW),
    ),
    (
        {"statistics": ["xi_plus"], "pairs": "by_column"},
        listing("xi_plus", "11 12 22 13 23 33"),
    ),
    (
        {"statistics": ["xi_plus", "w"], "pairs": {"xip": "by_diagonal", "w": "auto"}},
        listing("xi_plus", "11 22 33 12 23 13") + listing("w", "44 55"),
    ),
    (
        {"statistics": ["xi_minus"], "pairs": "autos_first"},
        listing("xi_minus", "11 22 33 12 13 23"),
    ),
    (
        {
            "statistics": ["xi_plus", "xi_minus"],
            "pairs": [[2, 2], [3, 1]],
            "nesting": ["pair", "statistic", "separation"],
        },
        ["xi_plus22", "xi_minus22", "xi_plus13", "xi_minus13"],
    ),
]


@pytest.mark.parametrize(("order", "blocks"), ORDERS)
def test_a_stated_order(five, rng, order, blocks):
    rows = rows_of(five.field, blocks)
    kept, given = np.sort(rows), angular(*FIVE)
    block = {"file": five.xi_cov[np.ix_(rows, rows)], "order": order}
    field, matrix = matched(block, given)
    assert_array_equal(field.bins.to_array(), five.field.bins[kept].to_array())
    assert_array_equal(matrix, five.xi_cov[np.ix_(kept, kept)])
    mocks = rng.normal(size=(100, five.field.size))
    _, matrix = matched({"mocks": mocks[:, rows], "order": order}, given)
    assert_allclose(matrix, np.cov(mocks[:, kept].T))


@given(choice=st.integers(0, 10**6), low=st.sampled_from([0, 60]))
@settings(max_examples=8)
def test_each_usual_order_reads_back_what_it_lists(five, choice, low):
    """Before the cuts or after them, and through the text that a message would give."""
    cuts = {"statistic": "xi_minus", "min": low}
    field = five.field.cut(kept_by(cuts, five.field))
    usual = list(Order.usual(field))
    order, rows = usual[choice % len(usual)]
    xi = five.xi_mean[field.positions]
    data = {"file": xi[rows]} | yaml.safe_load(str(order))
    assert_array_equal(data_of(five, data, cuts=cuts), xi)


@pytest.mark.parametrize(
    ("statistics", "where"),
    [
        (["xi", "quadrupole"], np.r_[:10]),
        (["xi2", "xi4", "monopole"], np.r_[20:30]),
        (["dipole", "xi0", "xi2"], np.r_[10:20]),
        ([{"skip": 7}, "xi", {"skip": 13}], np.r_[7:17]),
        (["others", "xi"], np.r_[20:30]),
    ],
)
def test_statistics_that_are_not_used(radial, rng, caplog, statistics, where):
    size = 20 if len(statistics) == 2 and where[0] == 0 else 30
    vector, root = rng.normal(size=size), rng.normal(size=(size, size))
    vector[where], order = radial.xi_mean, {"statistics": statistics}
    _, matrix = matched({"file": root @ root.T, "order": order}, {"field": RADIAL})
    assert_array_equal(matrix, (root @ root.T)[np.ix_(where, where)])
    assert_array_equal(data_of(radial, {"file": vector, "order": order}), radial.xi_mean)
    assert not caplog.text


def test_the_advice_for_a_matrix_with_a_quadrupole(radial):
    both, given = np.kron(np.diag([1, 5]), radial.xi_cov), {"field": RADIAL}
    block = advice(refusal(matched, both, given), "covariance:", both)
    assert_array_equal(matched(block, given)[1], radial.xi_cov)
    field, matrix = matched(block, given | {"cuts": {"min": 34, "max": 90}})
    assert field.edges == RADIAL["edges"][1:9].tolist()
    assert_array_equal(matrix, radial.xi_cov[1:8, 1:8])


@pytest.mark.parametrize(
    ("order", "message"),
    [
        ({"statistics": ["xi_plus", "xi_mnus"]}, "Did you mean 'xi_minus'"),
        ({"statistics": ["w", "wtheta"]}, "lists w twice"),
        ({"statistics": ["w"]}, "it lists 12 rows, but there are 84"),
        ({"pairs": "by_colum"}, "Did you mean 'by_column'"),
        ({"nesting": ["pair", "statistic"]}, "must name each"),
        ({"pair": "by_row"}, "Did you mean 'pairs'"),
        ("by_row", "must be a block"),
    ],
)
def test_bad_orders(five, order, message):
    assert message in refusal(data_of, five, {"file": five.xi_mean, "order": order})


def test_a_bare_file_for_each_statistic(five):
    names = "w", "xi_minus", "gamma_t", "xi_plus"
    data = [
        {"file": five.xi_mean[five.field.statistics == s], "statistic": s} for s in names
    ]
    assert_array_equal(data_of(five, data), five.xi_mean)


def test_falling_separations(workdir, one, caplog):
    np.savetxt("w.txt", np.column_stack([CENTRES, one.xi_mean])[::-1], header="theta w")
    np.savetxt("bare.txt", one.xi_mean[::-1])
    np.savetxt("cov.txt", one.xi_cov[::-1, ::-1])
    wrong = qg.calibrate(angular(covariance="cov.txt"))
    stated = advice(caplog.text, "covariance:", "cov.txt")
    assert stated["order"] == {"separations": "falling"}
    data_of(wrong, "w.txt")
    by_file = advice(caplog.messages[-1].replace("DATA", "w.txt"), "covariance:", "cov.txt")
    assert_array_equal(matched(by_file)[1], one.xi_cov)

    right = qg.calibrate(angular(covariance=stated))
    caplog.clear()
    assert_array_equal(right.xi_cov, one.xi_cov)
    for data in "w.txt", stated | {"file": "bare.txt"}, by_file | {"file": "bare.txt"}:
        assert_array_equal(data_of(right, data), one.xi_mean)
    assert not caplog.text
    data_of(right, "bare.txt")
    assert "Give the data the same `order`" in caplog.text


def test_a_mask_does_not_hide_the_order_of_pairs(caplog):
    given = angular(SOURCES, SOURCES, SOURCES, cuts={"statistic": "xi_minus", "drop": True})
    own = qg.calibrate(given)
    matrix = own.xi_cov + np.diag(own.xi_cov.diagonal() * np.tile([0, 0.2, 0.7, 1.5], 6))
    rows = rows_of(own.field, listing("xi_plus", "11 12 22 13 23 33"))
    qg.calibrate(given | {"covariance": (wrong := matrix[np.ix_(rows, rows)])})
    block = advice(caplog.text, "covariance:", wrong)
    caplog.clear()
    assert_array_equal(qg.calibrate(given | {"covariance": block}).xi_cov, matrix)
    assert "order" not in caplog.text


def test_mocks_with_only_gamma_t_in_another_order(five, rng, caplog):
    mocks = rng.multivariate_normal(five.xi_mean, five.xi_cov, 400)
    rows = np.arange(five.field.size)
    rows[48:72] = rows_of(five.field, listing("gamma_t", "14 24 34 15 25 35"))
    qg.calibrate(angular(*FIVE, covariance={"mocks": mocks[:, rows]}))
    assert "{mocks: FILE, order: {pairs: lens_first}}" in caplog.text


def test_fitted_noise_does_not_hide_the_order_of_kids(public_data, caplog):
    fits = pytest.importorskip("astropy.io.fits")
    folder, edges = public_data / "kids1000", np.geomspace(0.5, 300, 10)
    given = angular(*[{"spin": 2}] * 5, area=777.4, edges=edges[4:])
    a, b = np.triu_indices(5)
    rows = np.arange(270).reshape(2, 15, 9)[:, np.lexsort((a, b)), 4:].ravel()
    matrix = fits.getdata(folder / "xipm.fits", "COVMAT")[np.ix_(rows, rows)]
    qg.calibrate(given | {"spectrum": {"file": folder / "cl.txt"}, "covariance": matrix})
    assert "order: {pairs: by_column}" in caplog.text


def test_an_order_and_cuts_pass_through_cobaya(workdir, one):
    from cobaya.model import get_model

    one.save("one.npz")
    np.savetxt("xi.txt", one.xi_mean)
    (workdir / "cuts.ini").write_text("angle_range_wtheta_1_1 = 60 999")
    data = {"file": "xi.txt", "order": {}}
    like = {"bundle": "one.npz", "form": "gaussian", "data": data, "cuts": "cuts.ini"}
    model = get_model(
        {
            "likelihood": {"qg_likelihood.QGLikelihood": like},
            "theory": {"qg_likelihood.XiTheory": {"spectrum": "table"}},
            "params": {"A": {"prior": {"min": 0, "max": 3}}},
        }
    )
    xi = one.xi_mean[1:]
    chi2 = 2 * (model.logpost({"A": 1}) - model.logpost({"A": 2}))
    assert chi2 == pytest.approx(xi @ np.linalg.solve(one.xi_cov[1:, 1:], xi))


# The forms of a covariance


@pytest.mark.parametrize("start", [0, 1])
@pytest.mark.parametrize("part", [np.triu, np.tril, np.array])
def test_a_list_of_entries(workdir, one, rng, start, part):
    i, j = rng.permutation(np.argwhere(part(np.ones((4, 4))))).T
    rows = np.column_stack([i + start, j + start, one.xi_cov[i, j]])
    np.savetxt("cov.txt", rows, header="i j Cov(i,j)" * start)
    assert_allclose(matched("cov.txt")[1], one.xi_cov, rtol=1e-14)
    parts = np.column_stack([rows[:, :2], 0.25 * rows[:, 2], 0.75 * rows[:, 2]])
    block = advice(refusal(matched, parts), "as in", parts)
    assert_allclose(matched(block)[1], one.xi_cov, rtol=1e-14)
    np.savetxt("cov.txt", rows[:, ::-1], header="cov j i")
    assert_allclose(matched("cov.txt")[1], one.xi_cov, rtol=1e-14)
    assert "come again" in refusal(matched, np.vstack([rows, rows[:1] * [1, 1, 2]]))
    assert "cut short" in refusal(matched, rows[(i != 2) | (j != 2)])


def test_a_matrix_in_one_column_or_as_an_image(workdir, one):
    assert_array_equal(matched(one.xi_cov.ravel())[1], one.xi_cov)
    pytest.importorskip("astropy.io.fits").writeto("cov.fits", one.xi_cov)
    assert_array_equal(matched("cov.fits")[1], one.xi_cov)


def test_what_is_no_covariance_is_named(one):
    sigma = np.sqrt(one.xi_cov.diagonal())
    for matrix, name in [
        (one.xi_cov / np.outer(sigma, sigma), "a correlation matrix"),
        (np.linalg.inv(one.xi_cov), "the inverse"),
    ]:
        assert name in refusal(qg.calibrate, angular(covariance=matrix))


def test_the_covariances_of_a_two_point_file(workdir):
    fits = pytest.importorskip("astropy.io.fits")
    given = angular(SOURCES, SOURCES, LENSES)
    field, _ = field_and_covariance(given, workdir)
    write_two_point("a.fits", field, np.ones(36), np.eye(36))
    with fits.open("a.fits") as hdus:
        del hdus["COVMAT"].header["COVDATA"]
        hdus.insert(1, fits.ImageHDU(2 * np.eye(36), hdus["COVMAT"].header, "JACKKNIFE"))
        hdus.writeto("b.fits")
        hdus["COVMAT"].name = "GAUSSIAN"
        hdus.writeto("c.fits")
        hdus["GAUSSIAN"].header["NAME_1"] = "En"  # in place of w
        hdus.writeto("d.fits")
    assert_array_equal(matched("b.fits", given)[1], np.eye(36))
    block = advice(refusal(matched, "c.fits", given), "covariance:", "c.fits")
    assert_array_equal(matched(block, given)[1], 2 * np.eye(36))
    block = {"file": "d.fits", "extension": "gaussian"}
    assert re.search("for w of pair .* `cuts`", refusal(matched, block, given))
    cut = given | {"cuts": {"statistic": "w", "drop": True}}
    assert_array_equal(matched(block, cut)[1], np.eye(32))


@pytest.mark.parametrize(
    ("name", "area", "edges", "size"),
    [("des_y3", 4143, None, 400), ("hsc_y3", 416, np.geomspace(2.94, 248, 16), 230)],
)
def test_public_files_without_the_card_covdata(public_data, name, area, edges, size):
    fits = pytest.importorskip("astropy.io.fits")
    path = public_data / "shear" / f"{name}.fits"
    _, matrix = matched(path, area=area, edges=edges, tracers=None)
    assert_array_equal(matrix, fits.getdata(path, "COVMAT")[:size, :size])


# SACC


@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.parametrize("told_by", ["quantity", "names", "field"])
def test_gamma_t_alone_with_its_tracers_in_either_order(workdir, step, told_by):
    sacc = pytest.importorskip("sacc")
    names = ["src0", "src1", "lens0", "lens1"] if told_by == "names" else list("abcd")
    content, spins = sacc.Sacc(), [2, 2, 0, 0]
    for name, spin in zip(names, spins, strict=True):
        quantity = "galaxy_shear" if spin else "galaxy_density"
        content.add_tracer(
            "Misc", name, quantity=quantity if told_by == "quantity" else "generic"
        )
    pairs = [[1, 3], [1, 4], [2, 3], [2, 4]]
    for a, b in pairs:
        tracers = (names[a - 1], names[b - 1])[::step]
        content.add_data_point("galaxy_shearDensity_xi_t", tracers, 1.0, theta=CENTRES[0])
    content.add_covariance(np.eye(4))
    content.save_fits("g.fits")
    tracers = [
        {"spin": spin, "name": name if told_by == "field" else None}
        for name, spin in zip(names, spins, strict=True)
    ]
    field, _ = matched("g.fits", tracers=tracers)
    assert field.pairs.tolist() == pairs
    assert [tracer.name for tracer in field.tracers] == names


def test_angles_in_another_unit(workdir, one):
    sacc = pytest.importorskip("sacc")
    content = sacc.Sacc()
    content.add_tracer("Misc", "g")
    content.add_theta_xi("galaxy_density_xi", "g", "g", CENTRES / 60, one.xi_mean)
    content.add_covariance(one.xi_cov)
    content.save_fits("deg.fits")
    for field in {}, {"unit": "deg", "edges": EDGES / 60}:
        block = advice(refusal(matched, "deg.fits", **field), "give it as", "deg.fits")
        assert_array_equal(matched(block, **field)[1], one.xi_cov)
    np.savetxt("rad.txt", np.column_stack([np.radians(CENTRES / 60), one.xi_mean]))
    for name in "deg.fits", "rad.txt":
        block = advice(refusal(data_of, one, name), "give it as", name)
        assert_array_equal(data_of(one, block), one.xi_mean)
    for header in "theta [degrees], w", "theta_deg, w":
        table = np.column_stack([CENTRES / 60, one.xi_mean])
        np.savetxt("w.csv", table, header=header, delimiter=",")
        assert_array_equal(data_of(one, "w.csv"), one.xi_mean)


# TreeCorr and Corrfunc


def correlation(letters="KK", **settings):
    """Of 300 random points on the sky, or in a box if the bins have no unit."""
    treecorr = pytest.importorskip("treecorr")
    rng = np.random.default_rng(1)
    x, y, z, k, g1, g2 = rng.uniform(-1, 1, (6, 300))
    size = settings.pop("size", 6)
    place = {"ra": size * x, "dec": size * y / 2, "ra_units": "deg", "dec_units": "deg"}
    if size is None or settings.pop("box", False):
        place = {"x": 60 * x, "y": 60 * y, "z": 60 * z + 500}
    catalogue = treecorr.Catalog(**place, k=k, g1=g1, g2=g2, patch=np.arange(300) % 6)
    result = getattr(treecorr, f"{letters}Correlation")(
        num_threads=1, var_method="jackknife", cross_patch_weight="match", **settings
    )
    result.process(catalogue, num_threads=1)
    return result


@pytest.mark.parametrize(
    "bins",
    [
        {"min_sep": 30, "max_sep": 480, "nbins": 4, "sep_units": "arcmin"},
        {"max_sep": np.radians(8), "bin_size": np.log(2), "nbins": 4},
    ],
)
@pytest.mark.parametrize("ending", ["txt", "hdf5", "fits"])
def test_treecorrs_files_with_their_covariance(workdir, one, bins, ending):
    pytest.importorskip({"txt": "treecorr", "hdf5": "h5py", "fits": "fitsio"}[ending])
    kk, gg, name = correlation(**bins), correlation("GG", **bins), f"xi.{ending}"
    for extra in {}, {"write_patch_results": True}, {"write_cov": True}:
        assert not extra or "write_cov=True" in refusal(matched, name)
        kk.write(name, precision=12, **extra)
        assert_allclose(data_of(one, name), kk.xi)
    assert_allclose(matched(name)[1], kk.cov)
    gg.write(name, precision=12, write_cov=True, write_patch_results=True)
    field, matrix = matched(name, angular(SOURCES), edges=None)
    assert_allclose(matrix, gg.cov)
    assert_allclose(field.bin_edges[:4, 0], EDGES[:4], rtol=1e-3)


def test_treecorrs_fits_as_astropy_writes_it(workdir, one):
    fits = pytest.importorskip("astropy.io.fits")
    columns = np.rec.fromarrays([CENTRES / 60, one.xi_mean], names="r_nom,xi")
    header = fits.Header({"HIERARCH sep_units": "deg", "CORR": "KK", "COORDS": "spherical"})
    parts = fits.BinTableHDU(columns, header, "main"), fits.ImageHDU(one.xi_cov, name="cov")
    fits.HDUList([fits.PrimaryHDU(), *parts]).writeto("kk.fits")
    assert_array_equal(data_of(one, "kk.fits"), one.xi_mean)
    assert_array_equal(matched("kk.fits")[1], one.xi_cov)


def test_chords_are_not_taken_for_arcs(workdir):
    bins = {"min_sep": 10, "max_sep": 90, "nbins": 2, "sep_units": "deg", "size": 170}
    correlation(**bins).write("chords.txt", write_cov=True)
    correlation(**bins, metric="Arc").write("arcs.txt", write_cov=True)
    nominal = {"unit": "deg", "edges": [10, 30, 90]}
    assert matched("arcs.txt", **nominal)[0].size == 2
    message = refusal(matched, "chords.txt", **nominal)
    edges = yaml.safe_load(re.search(r"edges: (\[.*\])", message)[1])
    assert "chords" in message
    assert_allclose(edges, [10.0127, 30.354, 103.515], rtol=2e-5)
    assert matched("chords.txt", unit="deg", edges=edges)[0].size == 2


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"metric": "Rperp"}, "projected distances"),
        ({"min_rpar": -40, "max_rpar": 40}, "within min_rpar and max_rpar"),
        ({}, None),
    ],
)
def test_other_separations_than_the_fields(workdir, radial, one, settings, message):
    bins = {"min_sep": 26, "max_sep": 106, "nbins": 10, "bin_type": "Linear", "box": True}
    (kk := correlation(**bins, **settings)).write("kk.txt", precision=12)
    if message:
        assert message in refusal(data_of, radial, "kk.txt")
    else:
        assert_allclose(data_of(radial, "kk.txt"), kk.xi)
        assert "of kind radial" in refusal(data_of, one, "kk.txt")


def test_corrfuncs_structured_array(workdir, radial):
    low, high = RADIAL["edges"][:-1], RADIAL["edges"][1:]
    columns = [low, high, 0 * low, radial.xi_mean, np.arange(9, 19, dtype="u8"), low / low]
    result = np.rec.fromarrays(columns, names="rmin,rmax,ravg,xi,npairs,weightavg")
    np.save("xi.npy", result[::-1])
    for data in result, "xi.npy":
        assert_array_equal(data_of(radial, data), radial.xi_mean)
    assert "Counts of pairs" in refusal(data_of, radial, result[["rmin", "rmax", "npairs"]])
    np.savetxt("wp.txt", np.column_stack([low + 4, radial.xi_mean]), header="rp wp")
    assert "projected" in refusal(data_of, radial, "wp.txt")


def test_a_field_without_its_kind():
    for field, kind in (angular()["field"], "angular"), (RADIAL, "radial"):
        block = {key: value for key, value in field.items() if key != "kind"}
        assert f"`kind: {kind}`" in refusal(qg.calibrate, angular() | {"field": block})


# The table of a spectrum

ELL = np.array([2.0, 10, 100])


def table_of(header, *columns, **block):
    np.savetxt("cl.txt", np.column_stack([ELL, *columns]), header=header)
    return TableBlock(file="cl.txt", **block).read().rows[:, 1:].T


@pytest.mark.parametrize(
    "header",
    [
        "ell D_ell",
        "l Dl [uK^2]",
        r"$\ell$ $D_\ell$",
        "l l(l+1)Cl/2pi",
        "L L*(L+1)*C_L/(2*pi)",
    ],
)
def test_d_ell_is_converted(workdir, header):
    assert_allclose(table_of(header, ELL * (ELL + 1) / (2 * np.pi)), 1)


@pytest.mark.parametrize(
    "header", ["", "ell C_ell", "l_centre LCDM", "k P(k)", "Made from D_ell\nell C_ell"]
)
def test_the_plain_power_is_left_alone(workdir, caplog, header):
    assert_array_equal(table_of(header, ELL), [ELL])
    assert not caplog.text


def test_a_tables_wavenumber_goes_by_its_label(workdir):
    (workdir / "cl.csv").write_text("C_ell,ell,note\n5,2,low\n4,10,high\n3,30,high\n")
    assert TableBlock(file="cl.csv").read().rows.tolist() == [[2, 5], [10, 4], [30, 3]]


def test_a_convention_that_is_in_doubt(workdir, caplog):
    for header in "k Delta2", "k k^3P(k)/2pi^2", "l l*Cl", "l l^2Cl/2pi":
        assert "convention: plain}" in refusal(table_of, header, ELL)
        assert_allclose(table_of(header, ELL**3, convention="Delta2"), 2 * np.pi**2)
    assert "logarithms" in refusal(table_of, "log10(k) P", ELL, convention="plain")
    scaled = ELL * (ELL + 1) / (2 * np.pi)
    assert_allclose(table_of("L TT EE", ELL, scaled, columns="EE", convention="D_ell"), 1)
    assert not caplog.text
    table_of("ell TT EE", ELL, scaled, columns="EE")
    assert "its header says 'TT'" in caplog.text


@pytest.mark.parametrize(
    ("form", "block"),
    [
        ("C{a}{b}", {}),
        ("bin_{b}_{a}", {}),
        ("C({a},{b})", {}),
        ("src{c}_src{d}", {}),
        ("x", {"order": {"pairs": "by_column"}}),
        ("x", {"columns": [1, 2, 4, 3, 5, 6]}),
    ],
)
def test_a_tables_pairs_go_by_their_labels(workdir, form, block):
    pairs = [(1, 1), (1, 2), (2, 2), (1, 3), (2, 3), (3, 3)]
    header = " ".join(form.format(a=a, b=b, c=a - 1, d=b - 1) for a, b in pairs)
    columns = table_of(f"ell {header}", *([10 * a + b] * 3 for a, b in pairs), **block)
    assert columns[:, 0].tolist() == [11, 12, 13, 22, 23, 33]


@pytest.mark.usefixtures("rough_scatter")
def test_a_tables_pairs_go_by_the_names_of_tracers(workdir):
    given = angular(SOURCES | {"name": "src1"}, LENSES | {"name": "lens1"})
    table = given["spectrum"]["file"]
    np.savetxt(
        "cl.txt", table[:, [0, 3, 2, 1]], header="l lens1_lens1 lens1xsrc1 src1-src1"
    )
    bundle = qg.calibrate(given | {"spectrum": {"file": "cl.txt"}})
    assert_array_equal(bundle.field.table, table)
    assert_allclose(
        qg.XiModel(bundle.field, TableBlock(file="cl.txt").read()).xi(), bundle.xi_mean
    )
    assert "lacks some" in refusal(table_of, "l C11 C22 C33", ELL, ELL, ELL)


# Cuts

INI = """\
[DEFAULT]
SETS = xip gammat wtheta
[fits_nz]
data_sets = source lens
[2pt_like]
file = likelihood/2pt/2pt_like.py
data_sets = %(SETS)s
%include cuts/scales.ini
"""
SCALES = """\
angle_range_xiP_1_2 = 60.0 999.0  ; the first bin goes
angle_range_gammat_2_1 = 30 120
angle_range_wtheta_1_1 = 999 999
angle_range_xip_7_7 = 1 2
cut_wtheta = 1,2
cut_zeros = F
"""


def test_cosmosiss_cuts(workdir, five):
    field = five.field
    expected = np.asarray(field.statistics != "xi_minus")
    expected[rows_of(field, ["xi_plus12"])[0]] = False
    expected[rows_of(field, ["gamma_t15"])[2:]] = False  # the second lens, the first source
    expected[rows_of(field, ["w44", "w45"])] = False
    (workdir / "cuts").mkdir()
    (workdir / "cuts" / "scales.ini").write_text(SCALES)
    (workdir / "run.ini").write_text(INI)
    block = {
        "data_sets": "xip gammat wtheta",
        "angle_range_xip_1_2": "60 999",
        "angle_range_gammat_2_1": [30, 120],
        "cut_wtheta": "1,1 1,2",
    }
    text = [SCALES, {"statistic": "xi_minus", "drop": True}]
    for cuts in "run.ini", {"file": "run.ini", "section": "2pt_like"}, block, text:
        assert_array_equal(kept_by(cuts, field), expected)


def test_cosmosiss_cuts_are_in_arcmin_and_count_as_the_file_does():
    tracers = SOURCES | {"name": "source_3"}, SOURCES | {"name": "source_4"}
    field, _ = matched(np.eye(24), angular(*tracers), unit="deg", edges=EDGES / 60)
    assert np.flatnonzero(~kept_by({"angle_range_xip_3_4": "60 240"}, field)).tolist() == [
        4,
        7,
    ]
    assert "none of the entries" in refusal(kept_by, {"angle_range_xip_1_1": "6 9"}, field)
    assert "two angles" in refusal(kept_by, {"angle_range_xip_3_3": 6}, field)
    assert "NAME_I_J" in refusal(kept_by, {"angle_range_xip_3": "6 9"}, field)


def test_cosmosiss_limits_are_strict_and_in_the_files_unit(workdir):
    three = qg.calibrate(given := angular(SOURCES, SOURCES, LENSES))
    write_two_point("2pt.fits", three.field, three.xi_mean, three.xi_cov)  # in degrees
    for factor, dropped in (1 - 1e-12, 1), (1 + 1e-5, 2):
        cuts = {"angle_range_xip_1_1": [CENTRES[1] / 60 * factor, 16]}
        like = qg.XiLikelihood(three, form="gaussian", data="2pt.fits", cuts=cuts)
        assert like.field.size == three.field.size - dropped
        assert_array_equal(pickle.loads(pickle.dumps(like)).data, like.data)
        assert matched("2pt.fits", given | {"cuts": cuts})[0].size == like.field.size


def test_decades_limit_is_just_above_an_angle(public_data):
    file = public_data / "shear" / "decade_ngc.fits"
    sizes = [
        matched(
            file,
            angular() | {"cuts": {"angle_range_xip_1_1": [low, 999]}},
            edges=None,
            tracers=None,
        )[0].size
        for low in (5.658, 5.659)  # ANG is 5.65861
    ]
    assert sizes == [397, 396]


@pytest.mark.parametrize(
    "slip",
    [
        "angel_range_xip_1_2",
        "angle_rang_xip_1_2",
        "anglerange_xip_1_2",
        "datasets",
        "cuts_wtheta",
    ],
)
def test_a_misspelt_cut_gets_a_warning(workdir, five, caplog, slip):
    others = "data_file = 2pt.fits\ncovmat_name = COVMAT\nbin_avg_1_2 = T\ncut_wtheta = 1,2"
    (workdir / "run.ini").write_text(f"{others}\n{slip} = 60 999")
    kept_by("run.ini", five.field)
    assert [message.split()[2] for message in caplog.messages] == [slip]


def test_columns_are_named_as_the_message_advises(workdir, five):
    """The header is KV450's."""
    field, shear = (
        five.field,
        np.flatnonzero(np.char.startswith(five.field.statistics, "xi"))[::-1],
    )
    sign = 1 + (field.statistics == "xi_minus")
    rows = np.c_[field.positions, field.separations, five.xi_mean, sign, field.pairs][shear]
    np.savetxt("xi.txt", rows, header="i theta(i)' xi_p/m(i) (p=1, m=2) itomo jtomo")
    cuts = {"statistic": ["gamma_t", "w"], "drop": True}
    data = advice(refusal(data_of, five, "xi.txt", cuts=cuts), "as in", "xi.txt")
    assert_array_equal(data_of(five, data, cuts=cuts), five.xi_mean[shear[::-1]])


def test_des_y3_keeps_its_published_227_points(public_data):
    pytest.importorskip("astropy")
    field, _ = matched(public_data / "shear" / "des_y3.fits", edges=None, tracers=None)
    pairs = [f"{a}_{b}" for a in range(1, 5) for b in range(a, 5)]
    lowest = {
        "xip": [2.5, 6.2, 6.2, 4.9, 6.2, 6.2, 6.2, 6.2, 6.2, 4.9],
        "xim": [25, 62, 62, 49, 62, 78, 78, 78, 78, 62],
    }
    cuts = {
        f"angle_range_{name}_{pair}": f"{low} 999"
        for name, lows in lowest.items()
        for pair, low in zip(pairs, lows, strict=True)
    }
    assert kept_by(cuts, field).sum() == 227


def test_limits_that_are_centres_in_the_file(workdir, radial, caplog):
    centres = RADIAL["edges"][:-1] + 4
    np.savetxt("xi.txt", np.column_stack([centres, radial.xi_mean]))
    with caplog.at_level(logging.INFO):
        like = qg.XiLikelihood(
            radial, form="gaussian", data="xi.txt", cuts={"min": 38, "max": 94}
        )
    assert_array_equal(like.data, radial.xi_mean[1:9])
    assert_array_equal(pickle.loads(pickle.dumps(like)).data, like.data)
    assert "xi: 8 from 34 to 98" in caplog.text
    assert "WARNING" not in caplog.text
    assert len(data_of(radial, "xi.txt", cuts={"max": 38.15})) == 1
    assert "drop xi from 34 to 42 by its mean separation, 38.28" in caplog.text


# The safety net


@pytest.mark.parametrize(
    ("slip", "cause"),
    [
        (lambda xi, r: 1 + xi, "1 + xi"),
        (lambda xi, r: -xi, "opposite sign"),
        (lambda xi, r: r**2 * xi, "the separation squared"),
        (lambda xi, r: 1e4 * r * xi, "the separation, as for a plot"),
        (lambda xi, r: 8e3 * r**2 * (1 + xi), "counts of pairs"),
        (lambda xi, r: 1e3 * xi, "about 1e+03 times"),
        (lambda xi, r: 1e-4 * xi, "about 0.0001 times"),
        (lambda xi, r: np.where(r > 100, -999, xi), "without a value"),
        (lambda xi, r: xi[::-1], "order: {separations: falling}"),
    ],
)
def test_absurd_data_are_named(radial, rng, caplog, slip, cause):
    xi = rng.multivariate_normal(radial.xi_mean, radial.xi_cov)
    data_of(radial, slip(xi, radial.field.separations))
    assert cause in caplog.text


@pytest.mark.parametrize(
    ("unit", "factor"), [("K", 1e-12), ("mK", 1e-6), ("dT/T", 1.35e-13)]
)
def test_data_far_below_their_errors_have_their_unit_named(rng, caplog, unit, factor):
    """Even where the fiducial's own signal is too weak to be missed."""
    ell = np.arange(2.0, 24)
    field = {
        "kind": "angular",
        "area": 41252,
        "unit": "deg",
        "edges": [40, 60, 90],
        "remove": "none",
    }
    bundle = qg.calibrate({"field": field, "spectrum": {"file": np.c_[ell, 6000 / ell**2]}})
    data_of(bundle, factor * (bundle.xi_mean + np.sqrt(bundle.xi_cov.diagonal())))
    assert f"a map in {unit} and a spectrum in uK^2" in caplog.text


@pytest.mark.parametrize("gross", [True, False])
def test_the_advice_for_data_in_another_order(five, rng, caplog, gross):
    """With only the pairs of shear mixed up, no value is absurd by itself."""
    xi, by_column = rng.multivariate_normal(five.xi_mean, five.xi_cov), "11 12 22 13 23 33"
    mild = listing("xi_plus", by_column) + listing("xi_minus", by_column)
    mild += listing("gamma_t", "14 24 34 15 25 35") + listing("w", "44 45 55")
    wrong = xi[rows_of(five.field, ORDERS[0][1] if gross else mild)]
    data_of(five, wrong)
    assert_array_equal(data_of(five, advice(caplog.messages[0], "data:", wrong)), xi)
    assert len(caplog.messages) == 1


@pytest.mark.parametrize("amplitude", [0.2, 1, 5])
def test_honest_data_raise_no_alarm(five, radial, rng, caplog, amplitude):
    """Poor fits, and a sky of so few modes that each bin is nearly the square of one."""
    ell = np.arange(1.0, 30)
    field = {"kind": "angular", "area": 12000, "unit": "deg", "edges": [5, 20, 50, 90, 130]}
    skewed = qg.calibrate({"field": field, "spectrum": {"file": np.c_[ell, ell**-5]}})
    for bundle, count in (skewed, 100), (five, 3), (radial, 10):
        for tilt in -0.3, 0.3:
            model = qg.XiModel(bundle.field, "table")
            powers = model.mode_powers(A=amplitude, n=tilt)
            for xi in bundle.field.simulate(np.tile(powers, (count, 1)), rng):
                data_of(bundle, xi)
    assert "absurd" not in caplog.text
