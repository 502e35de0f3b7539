"""CCLTheory and CMBTheory, against CCL, CAMB and plain Bessel integrals."""

import atexit
import logging
from functools import cache

import numpy as np
import pytest
from cobaya.log import LoggedError
from cobaya.model import get_model
from cobaya.theory import Theory
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import CubicSpline
from scipy.special import spherical_jn

import qg_likelihood as qg
from qg_likelihood.cobaya_plugin import cosmology as tables
from qg_likelihood.diagnostics.run import Run
from qg_likelihood.fields import field_from_options

ccl = pytest.importorskip("pyccl")

Z = np.linspace(0.005, 1.6, 160)
SOURCES, LENSES = np.exp(-0.5 * ((Z - [[0.8], [0.4]]) / [[0.2], [0.07]]) ** 2)
TRACERS = [{"spin": 2, "name": "far"}, {"spin": 0, "name": "near"}]
NUISANCES = {
    "A_IA": 1.5,
    "eta_IA": -2.0,
    "dz_1": -0.03,
    "m_1": 0.1,
    "dz_2": 0.02,
    "b_2": 1.7,
    "s_2": 0.9,
}


@cache
def fit():
    return ccl.CosmologyVanillaLCDM(transfer_function="eisenstein_hu")


atexit.register(fit.cache_clear)  # while pyccl can still free it


class Fitted(Theory):
    """What a Boltzmann code gives, from CCL's fitting formulae. It counts its runs."""

    params = {"scale": 1.0, "curved": 0.0}  # noqa: RUF012
    runs = 0

    def must_provide(self, **requirements):
        self.z = requirements.get("Pk_grid", {}).get("z", getattr(self, "z", None))

    def calculate(self, state, want_derived=True, **params):
        self.runs += 1
        state["derived"] = {"omegam": fit()["Omega_m"]}

    def get_Pk_grid(self, nonlinear):
        k, power = (
            np.geomspace(1e-5, 100, 300),
            (fit().linear_matter_power, fit().nonlin_matter_power),
        )
        scale = self.current_state["params"]["scale"]
        return k, self.z, scale * power[nonlinear](k, 1 / (1 + self.z))

    def get_Hubble(self, z):
        return 100 * fit()["h"] * fit().h_over_h0(1 / (1 + z))

    def get_comoving_radial_distance(self, z):
        return fit().comoving_radial_distance(1 / (1 + z))

    def get_angular_diameter_distance(self, z):
        flat = self.get_comoving_radial_distance(z) / (1 + z)
        return flat * (1 + self.current_state["params"]["curved"])

    def get_can_provide_params(self):
        return ["omegam"]


def sky(tracers=TRACERS, ell_max=600, **more):
    block = {"kind": "angular", "area": 5000, "unit": "deg", "edges": [1, 2, 4, 8]}
    return field_from_options(block | {"tracers": tracers, "ell_max": ell_max} | more)


def model_of(theory, params, *fields):
    requests = ({"xi": {"field": f}, "mode_powers": {"field": f}} for f in fields)
    asked = {
        f"user{i}": {"external": lambda _self=None: 0.0, "requires": request}
        for i, request in enumerate(requests)
    }
    info = {"theory": theory, "likelihood": asked} | ({"params": params} if params else {})
    return get_model(info | {"debug": logging.CRITICAL})


@pytest.fixture
def build(tmp_path):
    path = tmp_path / "n.txt"
    np.savetxt(path, np.column_stack([Z, LENSES, SOURCES]), header="z near far")

    def build(params, *fields, boltzmann=None, **options):
        theory = boltzmann or {"boltzmann": {"external": Fitted}}
        own = {"qg_likelihood.CCLTheory": {"n_of_z": str(path)} | options}
        return model_of(theory | own, params, *(fields or [sky()]))

    return build


def spectra(model, field, point=()):
    model.logposterior(dict(point))
    count = len(field.tracers) * (len(field.tracers) + 1) // 2
    powers = model.provider.get_mode_powers(field).reshape(count, -1)
    return field.wavenumbers[: powers.shape[1]], powers


@pytest.mark.parametrize("rsd", [False, True])
def test_every_nuisance_parameter_acts_as_in_plain_ccl(build, rsd):
    field = sky()
    model = build(NUISANCES, field, rsd=rsd)
    ell, found = spectra(model, field)
    z = Z[Z > 0.03] - 0.03
    alignments = z, 1.5 * ((1 + z) / 1.62) ** -2
    shear = ccl.WeakLensingTracer(fit(), dndz=(z, SOURCES[Z > 0.03]), ia_bias=alignments)
    counts = ccl.NumberCountsTracer(
        fit(),
        dndz=(Z + 0.02, LENSES),
        bias=(Z + 0.02, 1.7 + 0 * Z),
        mag_bias=(Z + 0.02, 0.9 + 0 * Z),
        has_rsd=rsd,
    )
    rows = np.searchsorted(ell, [2, 3, 7, 13, 45, 130, 500])
    exact = {"l_limber": 600, "fkem_chi_min": 0.1, "fkem_Nchi": 2048}
    pairs = (shear, shear, 1.1**2), (shear, counts, 1.1), (counts, counts, 1.0)
    for values, (a, b, factor) in zip(found, pairs, strict=True):
        wanted = factor * ccl.angular_cl(fit(), a, b, ell[rows], **exact)
        assert values[rows] == pytest.approx(wanted, rel=0.015, abs=0)
    assert abs(found[:2, 0] / found[:2, 1]).max() < 1e-12
    assert model.provider.get_xi(field) == pytest.approx(
        field.expected_xi(found.ravel()), rel=1e-12, abs=0
    )


def plain_window(z, n, ell, k):
    """∫ dz n(z) j_ℓ(kχ), for even rows."""
    phases = np.outer(k, fit().comoving_radial_distance(1 / (1 + z)))
    return spherical_jn(ell, phases) @ n


def test_counts_at_low_multipoles_are_the_double_integral_and_not_limbers(build):
    field = sky(TRACERS[1:])
    ell, (found,) = spectra(build({}, field), field)
    _, (limber,) = spectra(build({}, field, ell_limber=0), field)
    k, weights = np.linspace(1e-5, 0.12, 1200), LENSES * fit().growth_factor(1 / (1 + Z))
    for row in 0, 1, 4:
        window = plain_window(Z, weights / LENSES.sum(), int(ell[row]), k)
        integrand = k**2 * fit().nonlin_matter_power(k, 1 / 1.4) * window**2
        wanted = 2 / np.pi * np.trapezoid(integrand, k) / fit().growth_factor(1 / 1.4) ** 2
        assert found[row] == pytest.approx(wanted, rel=0.005, abs=0)
    assert limber[1] < 0.75 * found[1]


def test_a_thin_flat_shell_is_the_double_integral(build, tmp_path):
    (path := tmp_path / "shell.txt").write_text("# z_low z_high near\n0.60 0.65 1\n")
    field = sky(TRACERS[1:])
    ell, (found,) = spectra(build({}, field, n_of_z=str(path)), field)
    z, k = 0.6 + (np.arange(100) + 0.5) / 2000, np.arange(1e-5, 0.5, 4e-4)
    power = fit().nonlin_matter_power(k, 1 / 1.625)
    for row in 1, 29, np.searchsorted(ell, 150):
        window = plain_window(z, np.full(100, 0.01), int(ell[row]), k)
        wanted = 2 / np.pi * np.trapezoid(k**2 * power * window**2, k)
        assert found[row] == pytest.approx(wanted, rel=0.005, abs=0)


@pytest.mark.parametrize("switch", [0, 1, 2])
def test_above_ell_limber_the_spectra_are_ccls_limber(build, switch):
    field = sky()
    ell, found = spectra(build({}, field, ell_limber=switch), field)
    shear = ccl.WeakLensingTracer(fit(), dndz=(Z, SOURCES))
    counts = ccl.NumberCountsTracer(
        fit(), dndz=(Z, LENSES), bias=(Z, 1 + 0 * Z), has_rsd=False
    )
    for values, pair in zip(
        found, [(shear, shear), (shear, counts), [counts] * 2], strict=True
    ):
        wanted = ccl.angular_cl(fit(), *pair, ell[2::10])
        assert values[2::10] == pytest.approx(wanted, rel=0.003, abs=0)


def test_distortions_of_deep_counts_outlast_ell_limber(build):
    field = sky([{"name": "far"}])
    plain, exact, asked = (
        spectra(build({}, field, **options), field)[1]
        for options in ({}, {"rsd": True}, {"rsd": True, "ell_limber": 0})
    )
    assert np.array_equal(asked, exact)
    assert exact[0, 1] > 1.2 * plain[0, 1]


@settings(max_examples=8)
@given(
    heights=st.lists(st.integers(1, 9), min_size=2, max_size=6),
    first=st.integers(4, 12),
    padding=st.tuples(st.integers(0, 2), st.integers(0, 30)),
    parts=st.integers(1, 3),
    shift=st.integers(-2, 2),
    mark=st.sampled_from([("z_low", 0), ("z_mid", 0.5), ("z_high", 1)]),
)
def test_padding_shifting_and_rebinning_change_nothing(
    tmp_path_factory, heights, first, padding, parts, shift, mark
):
    def found(columns, header, dz):
        path = tmp_path_factory.mktemp("n") / "n.txt"
        np.savetxt(path, np.column_stack(columns), header=f"{header} far near")
        theory = {"boltzmann": {"external": Fitted}}
        theory["qg_likelihood.CCLTheory"] = {"n_of_z": str(path)}
        params = {"dz_1": dz, "dz_2": dz, "A_IA": -1.0}
        return spectra(model_of(theory, params, field), field)[1]

    field, low = sky(ell_max=200), 0.05 * (first + np.arange(len(heights)))
    plain = found([low, low + 0.05, heights, heights], "zmin zmax", 0.0)
    n = np.pad(heights, padding).repeat(parts)
    z = 0.05 * (first - padding[0] - shift + (np.arange(len(n)) + mark[1]) / parts)
    moved = found([z, n, n], mark[0], 0.05 * shift)
    scale = np.sqrt(plain[[0, 0, 2]] * plain[[0, 2, 2]])  # the cells move with a shift
    assert (abs(moved - plain)[:, 1:] <= (0.003 if shift else 1e-5) * scale[:, 1:]).all()


def test_only_a_step_in_the_cosmology_makes_new_tables(build, monkeypatch):
    calls, make = [], tables.LightCone
    monkeypatch.setattr(tables, "LightCone", lambda *a: calls.append(1) or make(*a))
    point, field = NUISANCES | {"scale": 1.0}, sky()
    model = build({name: {"prior": {"min": -5, "max": 5}} for name in point}, field)
    spectra(model, field, point)
    for name in point:
        point = point | {name: point[name] + 0.01}
        _, found = spectra(model, field, point)
        assert len(calls) == model.theory["boltzmann"].runs == 1 + (name == "scale")
    assert np.array_equal(found, spectra(build(point, field), field)[1])
    blocks, _ = model.get_param_blocking_for_sampler()
    assert [set(block) for block in blocks] == [{"scale"}, set(NUISANCES)]


def test_a_bias_may_come_from_another_component(build):
    class Halos(Theory):
        params = {"mass": 2.0}  # noqa: RUF012

        def get_can_provide_params(self):
            return ["b_1", "dz_1"]

        def calculate(self, state, want_derived=True, **params):
            state["derived"] = {"b_1": params["mass"], "dz_1": 0.05}

    field = sky(TRACERS[1:])
    others = {"boltzmann": {"external": Fitted}, "halos": {"external": Halos}}
    _, found = spectra(build({}, field, boltzmann=others, ell_limber=0), field)
    _, plain = spectra(build({"dz_1": 0.05}, field, ell_limber=0), field)
    assert found == pytest.approx(4 * plain, rel=1e-12, abs=0)


@pytest.mark.parametrize(
    ("params", "options", "message"),
    [
        ({"b_1": 1.0}, {}, "b_1 acts on none .* choose from A_IA, b_2, dz_1"),
        ({"m_2": 0.0}, {}, "m_2 acts on none"),
        ({"s_1": 0.0}, {}, "s_1 acts on none"),
        ({"A_ISW": 1.0}, {}, "A_ISW acts on none"),
        ({"f_NL": 1.0}, {}, "needs the primordial spectrum"),
        ({}, {"z_convention": "left"}, "left_edges"),
        ({}, {"surveys": {"user0": {"n_of_z": "n.txt"}}}, "`surveys` in its place"),
        ({"dz_0": 0.0}, {}, "dz_0 acts on none"),
        ({"eta_IA": 1.0}, {}, "nothing without A_IA"),
        ({"dz_1": 0.6}, {}, "Narrow its prior"),
        ({"curved": 0.01}, {}, "flat space only"),
        ({}, {"n_of_z": None}, "needs the option n_of_z"),
        ({}, {"names": ["far", "mid"]}, "no n.z. for tracer 2, mid"),
        ({}, {"k_max": 0}, "k_max must be positive"),
    ],
)
def test_refusals(build, params, options, message):
    with pytest.raises(LoggedError, match=message):
        build(params, **options).logposterior({})


def test_two_bundles_share_the_theory_unless_a_parameter_is_ambiguous(build):
    shear, counts = sky(TRACERS[:1]), sky(TRACERS[1:])
    both = build({"m_1": 0.1, "b_1": 2.0}, counts, shear, ell_limber=0)
    for field, factor in (shear, 1.21), (counts, 4.0):
        _, alone = spectra(build({}, field, ell_limber=0), field)
        assert spectra(both, field)[1] == pytest.approx(factor * alone, rel=1e-4, abs=0)
    with pytest.raises(LoggedError, match=r"dz_1 would act on both near .* and far"):
        build({"dz_1": 0.0}, counts, shear)


@pytest.fixture
def two_surveys(tmp_path):
    for name, n in ("user0", SOURCES), ("user1", LENSES):
        np.savetxt(tmp_path / name, np.column_stack([Z, n]), header="z far")
    return {name: {"n_of_z": str(tmp_path / name)} for name in ("user0", "user1")}


def test_two_surveys_keep_their_own_n_of_z_and_parameters(build, two_surveys):
    fields = sky(TRACERS[:1]), sky(TRACERS[:1])
    params = {"A_IA": 1.0, "user0_dz_1": 0.05, "user1_m_1": 0.1, "user1_A_IA": 2.0}
    both = build(params, *fields, n_of_z=None, surveys=two_surveys)
    fields = [like.get_requirements()["xi"]["field"] for like in both.likelihood.values()]
    assert fields[0] == fields[1]
    own = {"A_IA": 1.0, "dz_1": 0.05}, {"A_IA": 2.0, "m_1": 0.1}
    for field, values, options in zip(fields, own, two_surveys.values(), strict=True):
        _, alone = spectra(build(values, field, **options), field)
        assert spectra(both, field)[1] == pytest.approx(alone, rel=2e-3, abs=1e-20)
    with pytest.raises(LoggedError, match="write LIKELIHOOD_m_1"):
        build({"m_1": 0.1}, *fields, n_of_z=None, surveys=two_surveys)
    with pytest.raises(LoggedError, match="user1"):
        build({}, *fields, n_of_z=None, surveys={"user0": two_surveys["user0"]})
    np.savetxt(path := two_surveys["user1"]["n_of_z"], np.c_[Z, Z, Z], header="z far b")
    with pytest.raises(LoggedError, match="list each under `surveys`"):
        build({}, *fields, n_of_z=[two_surveys["user0"]["n_of_z"], path])


def test_a_field_may_be_asked_for_by_hand(build):
    model, field = build({}), sky(TRACERS[:1])
    model.add_requirements({"mode_powers": {"field": field}})
    _, wanted = spectra(build({}, field), field)
    assert spectra(model, field)[1] == pytest.approx(wanted, rel=1e-3, abs=1e-20)


def test_each_theory_refuses_a_field_that_is_not_its_own(build, toy):
    with pytest.raises(LoggedError, match="of kind periodic"):
        build({}, toy.field)
    with pytest.raises(LoggedError, match="spin 2"):
        model_of({"qg_likelihood.CMBTheory": None}, {}, sky())
    for counts in {"kind": "counts"}, {"n_eff": 0.1}:
        with pytest.raises(LoggedError, match="tracer 2 is of counts"):
            model_of({"qg_likelihood.CMBTheory": None}, {}, sky([{}, counts]))
    assert qg.CMBTheory.get_defaults()["units"] == "FIRASmuK2"


def test_camb_gives_both_theories_what_it_gives_directly(build):
    camb = pytest.importorskip("camb")
    cosmology = {"H0": 70, "ombh2": 0.0225, "omch2": 0.125, "ns": 0.96, "mnu": 0.0}
    field = sky(TRACERS[:1])
    boltzmann = {"camb": {"extra_args": {"halofit_version": "takahashi"}}}
    model = build(cosmology | {"sigma8": 0.8}, field, boltzmann=boltzmann, k_max=3)
    ell, (found,) = spectra(model, field)
    plain = ccl.Cosmology(
        Omega_c=0.125 / 0.49,
        Omega_b=0.0225 / 0.49,
        h=0.7,
        n_s=0.96,
        sigma8=0.8,
        extra_parameters={"camb": {"kmax": 3}},
    )
    shear, high = ccl.WeakLensingTracer(plain, dndz=(Z, SOURCES)), ell > 30
    wanted = ccl.angular_cl(plain, shear, shear, ell[high])
    assert found[high] == pytest.approx(wanted, rel=0.005, abs=0)

    field, cosmology = sky([{"spin": 0}], ell_max=300), cosmology | {"As": 2e-9}
    own = {"lensed": False, "units": "FIRASK2", "ell_max": 200}
    quick = {"lens_potential_accuracy": 0}
    theory = {"camb": {"extra_args": quick}, "qg_likelihood.CMBTheory": own}
    model = model_of(theory, cosmology, field)
    ell, (found,) = spectra(model, field)
    results = camb.get_results(camb.set_params(**cosmology, lmax=300, **quick))
    c_ell = results.get_unlensed_scalar_cls(300, CMB_unit="K", raw_cl=True)[:, 0]
    wanted = np.where(ell <= 200, c_ell[ell.astype(int)], 0)
    assert found == pytest.approx(wanted, rel=0.002, abs=0)


def test_f_nl_and_the_isw_through_camb(build):
    camb = pytest.importorskip("camb")
    cosmology = {"H0": 70, "ombh2": 0.0225, "omch2": 0.125, "ns": 0.9, "mnu": 0.0}
    quick = {"halofit_version": "takahashi", "lens_potential_accuracy": 0}
    field = sky([{"name": "far"}, {"kind": "temperature"}], ell_max=100)
    point = {"f_NL": 0.0, "A_ISW": 1.0, "b_1": 2.0}
    model = build(
        cosmology | {"As": 2e-9} | {name: {"prior": [-200, 200]} for name in point},
        field,
        boltzmann={"camb": {"extra_args": quick | {"pivot_scalar": 0.01}}},
        **{"k_max": 1, "lensed": False, "units": "FIRASK2", "p_NL": 1.6},
    )
    ell, (counts, isw, temperature) = spectra(model, field, point)
    params = camb.set_params(**cosmology, As=2e-9, pivot_scalar=0.01, lmax=100, **quick)
    params.set_matter_power(np.linspace(3, 0, 16), kmax=0.3, silent=True)
    results = camb.get_results(params)
    own = results.get_unlensed_scalar_cls(100, CMB_unit="K", raw_cl=True)[:, 0]
    assert temperature == pytest.approx(own[ell.astype(int)], rel=0.005, abs=0)

    # The bias of Dalal et al. 2008, with CAMB's transfer function δ / (k² R).
    k, z = np.geomspace(1e-5, 0.05, 700), np.linspace(0.005, 4, 400)
    n = np.interp(z, Z, SOURCES, right=0)
    power = results.get_matter_power_interpolator(False, hubble_units=False, k_hunit=False)
    delta, chi = np.sqrt(power.P(z.clip(max=3), k)), results.comoving_radial_distance(z)
    transfer = results.get_redshift_evolution(k, [0.0], ["delta_tot"])[:, 0, 0]
    bias = 2 + 2 * 1.686 * 0.4 * 100 * 0.6 / abs(transfer) * delta[0] / delta
    weyl = results.get_redshift_evolution(k[::7], z[::10], ["Weyl"])[..., 0]
    weyl = CubicSpline(z[::10], CubicSpline(k[::7], weyl / k[::7, None] ** 2)(k), axis=1)
    decay = (
        2
        * 2.7255
        * abs(weyl(z, 1)).T
        * np.sqrt(2 * np.pi**2 * params.scalar_power(k) / k**3)
    )
    _, (with_f_nl, doubled, _) = spectra(model, field, point | {"f_NL": 100, "A_ISW": 2})
    for row in 1, 4, 9:
        bessel = spherical_jn(int(ell[row]), np.outer(chi, k))
        plain, biased = (n @ (b * delta * bessel) / n.sum() for b in (2, bias))
        cmb = np.trapezoid(decay * bessel, z, axis=0)
        products = [plain**2, biased**2, plain * cmb, 2 * biased * cmb]
        found = counts[row], with_f_nl[row], isw[row], doubled[row]
        wanted = 2 / np.pi * np.trapezoid(k**2 * products, k)
        assert found == pytest.approx(wanted, rel=0.01, abs=0)
    assert with_f_nl[1] > 2 * counts[1]
    assert isw[0] == 0  # as the temperature's own dipole is


def test_class_gives_the_shear_that_the_fitting_formulae_do(build):
    pytest.importorskip("classy")
    field, cosmology = (
        sky(TRACERS[:1]),
        {k: fit()[k] for k in ("h", "n_s", "sigma8", "Omega_b")},
    )
    boltzmann = {"classy": {"extra_args": {"non_linear": "halofit"}, "stop_at_error": True}}
    model = build(cosmology | {"Omega_cdm": fit()["Omega_c"]}, field, boltzmann=boltzmann)
    _, wanted = spectra(build({}, field), field)
    assert spectra(model, field)[1] == pytest.approx(wanted, rel=0.05, abs=0)


def test_diagnostics_keep_the_theory_and_drop_another_likelihood(workdir):
    np.savetxt("n.txt", np.column_stack([Z, SOURCES]))
    field = sky([{"spin": 2, "noise": 1e-9}])
    spectrum = {"model": "power_law", "A": 1e-7, "n": -1}
    qg.calibrate({"field": field.to_options(), "spectrum": spectrum}).save("b.npz")
    own = {"surveys": {"ours": {"n_of_z": "n.txt"}, "theirs": {"n_of_z": "n.txt"}}}
    like = {"class": "qg_likelihood.QGLikelihood", "bundle": "b.npz", "form": "gaussian"}
    names = "x", "ours_dz_1", "ours_m_1", "theirs_m_1"
    run = Run(
        {
            "theory": {"boltzmann": {"external": Fitted}, "qg_likelihood.CCLTheory": own},
            "likelihood": {"ours": like, "theirs": dict(like), "other": "lambda x: -x**2"},
            "params": {name: {"prior": [-0.2, 0.2]} for name in names}
            | {"ours_plain_chi2": None},
        },
        "ours",
    )
    assert run.names == ["ours_dz_1", "ours_m_1"]
    xi = run.evaluate(np.array([[0, 0], [0, 0.1], [0.1, 0]]))[2].xi
    assert xi[1] == pytest.approx(1.21 * xi[0], rel=1e-12, abs=0)
    assert xi[2, 0] > 1.1 * xi[0, 0]  # deeper sources are lensed more
