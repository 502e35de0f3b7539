"""Surveys' files and cuts: each value must reach its own bin, or be refused."""

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from survey_reference import (
    EDGES,
    LENSES,
    SOURCES,
    angular,
    data_of,
    write_sacc,
    write_two_point,
)

import qg_likelihood as qg
from qg_likelihood.cli import main

pytestmark = pytest.mark.usefixtures("shared_skies")

THREE = SOURCES, SOURCES | {"n_eff": 2.0}, LENSES
CENTRES = np.sqrt(EDGES[1:] * EDGES[:-1])


@pytest.fixture(scope="module")
def three():
    return qg.calibrate(angular(*THREE))


@pytest.fixture(scope="module")
def one():
    return qg.calibrate(angular())


@pytest.fixture
def xi(three, rng):
    return three.simulate({}, rng)[0]


def calibrated_from(file, **field):
    given = angular(*THREE, covariance=file)
    del given["field"]["edges"]
    return qg.calibrate(given | {"field": given["field"] | field})


@pytest.mark.parametrize("kind", ["2pt", "2pt without edges", "sacc"])
@pytest.mark.usefixtures("rough_scatter")
def test_a_labelled_file_in_any_order(workdir, three, xi, rng, kind):
    pytest.importorskip("sacc" if kind == "sacc" else "astropy")
    edges = {"edges": EDGES} if "without" in kind else {}
    if kind == "sacc":
        order = rng.permutation(len(xi))
        write_sacc("file.fits", three.field, xi, three.xi_cov, order)
    else:
        order = write_two_point("file.fits", three.field, xi, three.xi_cov, edges=not edges)
    assert_array_equal(data_of(three, "file.fits"), xi)
    own = calibrated_from("file.fits", **edges)
    assert_array_equal(own.xi_cov, three.xi_cov[np.ix_(order, order)])
    assert_allclose(own.xi_mean, three.xi_mean[order], rtol=1e-6)
    assert_array_equal(data_of(own, "file.fits"), xi[order])


@pytest.mark.usefixtures("rough_scatter")
def test_tracers_without_numbers_go_in_the_files_order(workdir, three, xi, rng):
    pytest.importorskip("sacc")
    order = rng.permutation(len(xi))
    write_sacc("file.fits", three.field, xi, three.xi_cov, order, ("nearby", "far"))
    assert_array_equal(data_of(three, "file.fits"), xi)
    own = calibrated_from("file.fits")
    assert_allclose(own.xi_mean, three.xi_mean[order], rtol=1e-6)
    assert "tracers      1 nearby, 2 far, 3 lens" in own.summary()


@pytest.mark.usefixtures("rough_scatter")
def test_tracers_that_count_from_zero_are_refused(workdir, three, xi):
    pytest.importorskip("sacc")
    write_sacc("file.fits", three.field, xi, three.xi_cov, range(36), ("s0", "s1"))
    named = qg.calibrate(angular(SOURCES | {"name": "s1"}, SOURCES | {"name": "s2"}))
    with pytest.raises(qg.InputError, match=r"a tracer s0 .* lacks the field's s2"):
        data_of(named, "file.fits")
    np.savetxt("xi.txt", [[0, 1, 42, 0.1]], header="tracer1 tracer2 theta xip")
    with pytest.raises(qg.InputError, match="If they count from 0, add 1"):
        data_of(three, "xi.txt")


@pytest.mark.usefixtures("rough_scatter")
def test_a_tracer_without_noise_takes_the_files(workdir, three, xi):
    fits = pytest.importorskip("astropy.io.fits")
    write_two_point("file.fits", three.field, xi, three.xi_cov)
    header = fits.Header({"EXTNAME": "nz_source", "NGAL_1": 1.3, "SIG_E_1": 0.27})
    fits.append("file.fits", np.zeros(1), header)
    bundle = calibrated_from("file.fits", tracers=[{"spin": 2}, *THREE[1:]])
    assert_array_equal(bundle.field.noise_powers, three.field.noise_powers)


@pytest.mark.usefixtures("rough_scatter")
def test_what_a_two_point_file_cannot_do(workdir, three, one, xi):
    pytest.importorskip("astropy")
    write_two_point("file.fits", three.field, xi, three.xi_cov, edges=False)
    with pytest.raises(
        qg.InputError, match=r"from 42.43 to 339.4 arcmin. They could be centres or means"
    ):
        calibrated_from("file.fits")
    with pytest.raises(qg.InputError, match=r"row \d+: the bin at .* is not the field's"):
        calibrated_from("file.fits", edges=1.3 * EDGES)
    with pytest.raises(qg.InputError, match=r"2 tracers of spin 2 \(source_1, source_2\)"):
        data_of(qg.calibrate(angular(SOURCES)), "file.fits")
    named = qg.calibrate(angular(SOURCES | {"name": "source_2"}))
    assert_array_equal(
        data_of(named, "file.fits"), xi[(three.field.pairs == 2).all(axis=1)]
    )
    (workdir / "short.fits").write_bytes((workdir / "file.fits").read_bytes()[:4000])
    with pytest.raises(qg.InputError, match=r"short\.fits"):
        data_of(one, "short.fits")


def test_treecorrs_own_files(workdir, three, one, rng):
    treecorr = pytest.importorskip("treecorr")
    bins = {
        "min_sep": 0.5,
        "max_sep": 8,
        "nbins": 4,
        "sep_units": "degrees",
        "num_threads": 1,
    }

    def catalogue():
        ra, dec, g1, g2, k = rng.normal(0, [[2], [2], [0.1], [0.1], [1]], (5, 100))
        return treecorr.Catalog(
            ra=ra, dec=dec, g1=g1, g2=g2, k=k, ra_units="deg", dec_units="deg"
        )

    def measured(letters, name, **rest):
        result = getattr(treecorr, f"{letters}Correlation")(**bins)
        result.process(catalogue(), catalogue())
        if name:
            result.write(name, precision=12, **rest)
        return result

    kk = measured("KK", "kk.txt")
    assert_allclose(data_of(one, "kk.txt"), kk.xi)
    nn = measured("NN", "nn.txt", rr=measured("NN", None))
    gg = {
        pair: measured("GG", "gg{}{}.txt".format(*pair))
        for pair in [(1, 1), (1, 2), (2, 2)]
    }
    ng = [measured("NG", f"ng{source}.txt") for source in (1, 2)]
    files = [
        "nn.txt",
        *({"file": f"ng{source}.txt", "pair": [3, source]} for source in (2, 1)),
        *({"file": f"gg{a}{b}.txt", "pair": [a, b]} for a, b in gg),
    ]
    with pytest.raises(qg.InputError, match="does not say which bin each is"):
        data_of(three, files)
    files[0] = {"file": "nn.txt", "statistic": "w"}
    expected = [
        *(c.xip for c in gg.values()),
        *(c.xim for c in gg.values()),
        *(c.xi for c in ng),
        nn.xi,
    ]
    assert_allclose(data_of(three, files), np.concatenate(expected))


@pytest.mark.parametrize(
    "columns",
    [
        "rmin rmax ravg npairs xi",
        "rmin rmax ravg xi npairs weightavg",
        "xi zero rmin rmax npairs",
        "# rmin rmax ravg xi npairs weightavg",
    ],
)
def test_corrfuncs_columns(workdir, columns):
    field = {"kind": "radial", "volume": 1e9, "edges": EDGES, "noise": 1e3}
    bundle = qg.calibrate(
        {"field": field, "spectrum": {"model": "power_law", "A": 100, "n": -1}}
    )
    known = {
        "rmin": EDGES[:-1],
        "rmax": EDGES[1:],
        "ravg": 1.05 * CENTRES,
        "xi": bundle.xi_mean,
    }
    known |= {"npairs": [10, 80, 640, 5000], "weightavg": [1] * 4, "zero": [0] * 4}
    names = columns.removeprefix("# ")
    table = np.column_stack([known[name] for name in names.split()])
    np.savetxt("xi.txt", table, fmt="%e", header=names * columns.startswith("#"))
    assert_allclose(data_of(bundle, "xi.txt"), bundle.xi_mean, rtol=1e-6)


@given(order=st.permutations(range(36)))
@settings(max_examples=5, suppress_health_check=[HealthCheck.function_scoped_fixture])
def test_a_table_that_names_each_rows_statistic(workdir, three, xi, order):
    field = three.field
    rows = [
        f"{field.statistics[i]},{b},{a},{field.separations[i]:.3g},{float(xi[i])!r}"
        for i, (a, b) in zip(order, field.pairs[order], strict=True)
    ]
    (workdir / "xi.csv").write_text("\n".join(["statistic,bin1,bin2,theta,value", *rows]))
    assert_array_equal(data_of(three, "xi.csv"), xi)


@pytest.mark.parametrize("name", ["mock.txt", "mock.txt.gz", "mock.npy"])
def test_a_mock_is_read_back(workdir, three, name):
    three.save("three.npz")
    assert main(["mock", "three.npz", "--params", "A=1.5", "--seed", "4", "-o", name]) == 0
    assert_array_equal(
        data_of(three, name), three.simulate({"A": 1.5}, np.random.default_rng(4))[0]
    )


@pytest.mark.parametrize(
    ("separations", "message"),
    [
        (CENTRES / 60, "lacks 4 of the 4 bins"),
        (CENTRES[:3], "lacks 1 of the 4 bins in use, such as w from 240 to 480"),
        (CENTRES[[0, 1, 1, 3]], "line 3: w from 60 to 120 was given already"),
        (EDGES[:-1] * 1.01, "line 1: the bin at 30.3 is not the field's"),
    ],
)
def test_other_bins_are_refused(workdir, one, separations, message):
    np.savetxt("w.txt", np.column_stack([separations, 1e-3 / separations]))
    with pytest.raises(qg.InputError, match=message):
        data_of(one, "w.txt")


@pytest.mark.parametrize(
    ("header", "columns", "message"),
    [
        ("r_nom xi", [1.12 * CENTRES, 1 / CENTRES], "the bin at 47.52 is not the field's"),
        ("r_nom xi npairs", [CENTRES, [3, 2, 1, 0], [9, 9, 9, 0]], "line 5: .* no pairs"),
        ("corr r", [1 / CENTRES, CENTRES], "cannot be both the separation and xi"),
        ("", [EDGES[:-1], EDGES[1:], [5, 9, 20, 70], [0.251, 0.25, 0.249, 0.25]], "Counts"),
    ],
)
def test_what_only_looks_like_xi_is_refused(workdir, one, header, columns, message):
    np.savetxt("w.txt", np.column_stack(columns), header=header)
    with pytest.raises(qg.InputError, match=message):
        data_of(one, "w.txt")


@pytest.mark.parametrize(("factor", "warns"), [(1, False), (1.1, False), (0.93, True)])
def test_mean_separations_that_are_all_off_centre(workdir, one, caplog, factor, warns):
    """The mean over these bins' area is 1.1 times their geometric centre."""
    np.savetxt("w.txt", np.column_stack([factor * CENTRES, 1 / CENTRES]))
    data_of(one, "w.txt")
    assert ("not the centres of the field's bins" in caplog.text) == warns


def test_an_empty_or_extra_bin_need_not_be_used(workdir, one, caplog):
    np.savetxt("w.txt", np.column_stack([[20, *CENTRES], [9, np.nan, 3, 2, 1]]))
    with pytest.raises(qg.InputError, match="line 2: the value is nan"):
        data_of(one, "w.txt")
    assert data_of(one, "w.txt", cuts={"min": 60}).tolist() == [3, 2, 1]
    assert "no bin for 1 of the values" in caplog.text


@pytest.mark.parametrize(
    ("cuts", "dropped"),
    [
        ({"max": 240}, range(3, 36, 4)),
        (
            "[{statistic: xi_minus, min: 60}, {statistic: w, drop: true}]",
            [12, 16, 20, 32, 33, 34, 35],
        ),
        (
            {"statistic": ["xi_plus", "gamma_t"], "pair": [[2, 1], [2, 3]], "min": 60},
            [4, 28],
        ),
        ({"statistic": "xi_plus", "pair": "cross", "drop": True}, [4, 5, 6, 7]),
    ],
)
def test_cuts(three, xi, cuts, dropped):
    kept = np.delete(np.arange(36), dropped)
    like = qg.XiLikelihood(three, form="gaussian", data=xi, cuts=cuts)
    assert_array_equal(like.data, data_of(three, xi[kept], cuts=cuts))
    residual = (xi - three.xi_mean)[kept]
    chi2 = residual @ np.linalg.solve(three.xi_cov[np.ix_(kept, kept)], residual)
    assert 2 * (like(xi) - like(three.xi_mean)) == pytest.approx(chi2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cuts": {"statistic": "xi_minu", "min": 4}}, "Did you mean 'xi_minus'"),
        ({"cuts": {"pair": [0, 1], "min": 4}}, "by number from 1 to 3"),
        ({"cuts": {"statistic": "w", "pair": [1, 1], "min": 4}}, "no bins of this"),
        (
            {"cuts": {"statistic": "w", "pair": [[2, 2], [3, 3]], "min": 4}},
            r"for the pair \[2, 2\]. It has \[3, 3\]",
        ),
        ({"cuts": {"statistic": "w"}}, "or else `drop: true`"),
        ({"cuts": {"max": 5}}, "leave no bin"),
        ({"n_lags": 3}, "with `cuts`"),
        ({"data": np.ones(35)}, "holds 35 values"),
    ],
)
def test_bad_options(three, options, message):
    with pytest.raises(qg.InputError, match=message):
        qg.XiLikelihood(three, form="gaussian", **options)


def test_kids_1000(public_data):
    pytest.importorskip("astropy")
    folder = public_data / "kids1000"
    field = {
        "kind": "angular",
        "area": 777.4,
        "edges": {"min": 0.5, "max": 300, "count": 9},
    }
    spectrum = {"model": "table", "file": folder / "cl.txt"}
    bundle = qg.calibrate(
        {"field": field, "spectrum": spectrum, "covariance": folder / "xipm.fits"}
    )
    theirs = np.loadtxt(folder / "theory_xi.txt")
    assert_allclose(bundle.xi_mean[127:134], theirs[127:134], rtol=0.01)
    options = {"data": folder / "xipm.fits", "cuts": {"statistic": "xi_minus", "min": 4}}
    gaussian, tilted = (
        qg.XiLikelihood(bundle, form=f, **options) for f in ("gaussian", "tilted")
    )
    assert gaussian.field.size == 225
    assert 2 * (gaussian(gaussian.data) - gaussian(theirs)) == pytest.approx(
        264.807, abs=5e-4
    )
    grid = np.linspace(0.7, 1.25, 23)
    values = [like(np.outer(grid, theirs)) for like in (gaussian, tilted)]
    means = [np.average(grid, weights=np.exp(v - v.max())) for v in values]
    # The data's χ² is high, and a scatter that follows the amplitude leans on that.
    assert 0 < means[1] - means[0] < 0.2 * 0.054


def test_des_year_1(public_data, rng):
    sacc, ccl = pytest.importorskip("sacc"), pytest.importorskip("pyccl")
    content = sacc.Sacc.load_fits(str(path := public_data / "des_y1" / "sacc.fits"))
    cosmology = ccl.CosmologyVanillaLCDM(transfer_function="eisenstein_hu")
    dndz = {name: (tracer.z, tracer.nz) for name, tracer in content.tracers.items()}
    maps = [
        ccl.WeakLensingTracer(cosmology, dndz=dndz[f"src{i}"], n_samples=64)
        for i in range(4)
    ]
    for z, n in (dndz[f"lens{i}"] for i in range(5)):
        maps.append(
            ccl.NumberCountsTracer(
                cosmology, dndz=(z, n), bias=(z, 1.6 + 0 * z), has_rsd=False
            )
        )
    ell = np.geomspace(2, 2e4, 12)
    spectra = [
        ccl.angular_cl(cosmology, a, b, ell, limber_integration_method="spline")
        for i, a in enumerate(maps)
        for b in maps[i:]
    ]
    tracers = [{"spin": 2, "n_eff": n, "sigma_e": 0.28} for n in (1.5, 1.5, 1.6, 0.8)]
    tracers += [{"spin": 0, "n_eff": n} for n in (0.013, 0.034, 0.05, 0.03, 0.009)]
    edges = {"min": 2.5, "max": 250, "count": 20}
    field = {
        "kind": "angular",
        "area": 1321,
        "edges": edges,
        "tracers": tracers,
        "ell_max": 20_000,
    }
    spectrum = {"model": "table", "file": np.column_stack([ell, *spectra])}
    bundle = qg.calibrate({"field": field, "spectrum": spectrum, "covariance": path})
    assert 0.8 < np.median(bundle.variance_ratios()) < 1.3
    like = qg.XiLikelihood(bundle, form="gaussian", data=path)
    assert_array_equal(like.data, content.mean)
    residual = content.mean * rng.normal(0, 0.2, 457)
    chi2 = residual @ np.linalg.solve(content.covariance.dense, residual)
    assert 2 * (like(like.data) - like(like.data + residual)) == pytest.approx(
        chi2, rel=1e-9
    )
