"""The mean and the scatter of ξ under a mask, against dense matrices and closed forms."""

import logging
import pickle
import sys

import healpy
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose
from sky_reference import ExactMap, cap
from survey_reference import angular

import qg_likelihood as qg
from qg_likelihood.fields import field_from_options
from qg_likelihood.fields.binned import sky
from qg_likelihood.fields.binned.mask import pixel_window
from qg_likelihood.fields.binned.pair_sums import MapEstimator

ELL = np.arange(1.0, 41)
TAPER = np.exp(-((ELL / 30) ** 4))
GALAXIES, SHEAR = 1e-4 * (ELL / 10) ** -1.2 * TAPER, 4e-7 / (1 + (ELL / 9) ** 1.6) * TAPER
COUNTS, SHAPES = {"spin": 0, "noise": 1e-5}, {"spin": 2, "noise": 5e-8}
CROSS = 0.8 * np.sqrt(GALAXIES * SHEAR)
#: On cells, a variance's error goes as their size. Dense matrices leave room for only 300,
#: which are 3.6 times as wide as usual; this then stands for 4%.
FEW_CELLS = 0.15
TRACERS = {
    "counts": ([COUNTS], [GALAXIES], "dipole"),
    "shear": ([SHAPES], [SHEAR], None),
    "two counts": ([COUNTS, COUNTS], [GALAXIES, 0.9 * GALAXIES, 2 * GALAXIES], "mean"),
    "counts and shear": ([COUNTS, SHAPES], [GALAXIES, CROSS, SHEAR], "mean"),
}


def masked(name="counts", **field):
    tracers, columns, remove = TRACERS[name]
    block = {"kind": "angular", "unit": "deg", "estimator": "map", "remove": remove}
    block |= {"mask": cap(16, 33, hole=8, fractional=True), "edges": [4, 8, 15, 30, 45]}
    table = {"file": np.column_stack([ELL, *columns]), "pivot": 8}
    return {"field": block | {"tracers": tracers} | field, "spectrum": table}


def worst_errors(given, ell_max=40):
    """Against dense matrices, at the fiducial and at two corners of a wide prior.

    They are the mean's shift in σ, and the error of the variance, in any combination of
    bins.
    """
    field = qg.calibrate(given, test_maps=False).field
    exact, shifts, errors = ExactMap(field, ell_max), [], []
    for A, n in (1, 0), (0.3, -0.8), (2.5, 0.8):
        powers = qg.XiModel(field, "table").mode_powers(A=A, n=n)
        mean, covariance = exact.moments(field.multipole_spectra(powers, ell_max))
        shift = field.expected_xi(powers) - mean
        shifts.append(np.sqrt(shift @ np.linalg.solve(covariance, shift)))
        errors.extend(scipy.linalg.eigvalsh(covariance, field.covariance(powers)) - 1)
    return max(shifts), np.abs(errors).max()


def own_skies(spin):
    """Each tracer has its own mask, templates, beam and noise."""
    z, _, x = healpy.pix2vec(16, np.arange(3072))[::-1]
    maps = np.random.default_rng(0).standard_normal((5, 3072)) + 5 * x * z
    other = {"spin": spin, "mask": cap(16, 36) * (z > 0.4), "beam": 4.0}
    other |= {"pixel_variance": (1 + 5 * x**2) * (1e-5 if spin else 3e-3)}
    other |= {"templates": [maps[3:]] if spin else []}
    return [COUNTS | {"templates": list(maps[:3])}, other]


def beyond_the_pixels(**field):
    """Three quarters of the variance is above the Nyquist ℓ of nside 8."""
    ell = np.arange(1.0, 101)
    table = np.column_stack([ell, ell**-0.8 * np.exp(-((ell / 90) ** 4))])
    block = masked(mask=cap(8, 55, hole=12), edges=[8, 16, 30, 60], **field)["field"]
    return {"field": block, "spectrum": {"file": table, "pivot": 8}}


SPARSE = 1.0 * (np.random.default_rng(0).random(3072) < 0.1)


@pytest.mark.parametrize(
    "given",
    [
        *map(masked, TRACERS),
        masked(tracers=[{"spin": 0}], edges=np.linspace(4, 56, 12), beam=9.0),
        masked(tracers=[{"spin": 0}], edges=[0, 6, 20, 45, 70], beam=9.0),
        masked(mask=SPARSE, edges=[4, 8, 15, 30, 60, 120]),
        masked("two counts", tracers=own_skies(0)),
        masked("counts and shear", tracers=own_skies(2)),
        masked(
            "two counts",
            tracers=[COUNTS, COUNTS | {"mask": cap(16, 45) * (cap(16, 33) == 0)}],
        ),
    ],
    ids=[
        *TRACERS,
        "fine bins",
        "all pairs",
        "sparse",
        "own skies",
        "own skies with shear",
        "disjoint",
    ],
)
def test_on_its_own_pixels_a_map_has_the_moments_of_dense_matrices(given):
    """The spectrum is interpolated to 0.5%, and its square so to 1%. Probes add 1%."""
    shift, error = worst_errors(given)
    assert shift < 0.05
    assert error < 0.02


@pytest.mark.parametrize("spin", [0, 2])
def test_power_beyond_the_pixel_scale(spin):
    given = beyond_the_pixels(tracers=[{"spin": spin}], remove=None if spin else "mean")
    shift, error = worst_errors(given, 100)
    assert shift < 0.05
    assert error < 0.02


@pytest.mark.parametrize("name", ["counts", "shear", "counts and shear"])
def test_on_cells_a_map_has_the_moments_of_dense_matrices(monkeypatch, name):
    monkeypatch.setattr(sky, "MOST_PAIRS", 0)
    mask = cap(32, 33 if name == "counts" else 24, hole=6, fractional=True)
    edges = [3, 9, 30] if name == "counts and shear" else [3, 7, 15, 30]
    shift, error = worst_errors(masked(name, mask=mask, edges=edges))
    assert shift < 0.05
    assert error < FEW_CELLS


@pytest.mark.parametrize("kept", [1, 0.3], ids=["whole", "sparse"])
def test_on_cells_with_power_beyond_the_pixel_scale(monkeypatch, kept):
    """Such power reaches the bins by the lattice's aliases, and through the holes."""
    monkeypatch.setattr(sky, "MOST_PAIRS", 0)
    monkeypatch.setattr(sky, "MASK", sky.Resolution(500, 20, 24))
    ell = np.arange(1.0, 101)
    table = np.column_stack([ell, ell**-1.2 * np.exp(-((ell / 90) ** 4))])
    mask = cap(16, 70 if kept == 1 else 130) * (
        np.random.default_rng(1).random(3072) < kept
    )
    given = masked(mask=mask, edges=[4, 8, 13, 22], tracers=[{"spin": 0}], remove="mean")
    shift, error = worst_errors(given | {"spectrum": {"file": table, "pivot": 8}}, 100)
    assert shift < 0.05
    assert error < FEW_CELLS


def test_on_a_lattice_the_nearest_xi_minus_scatters_as_xi_plus_does(monkeypatch):
    """The four nearest pixels do not average a spin of 4 away, even for longer waves."""
    monkeypatch.setattr(sky, "MOST_PAIRS", 0)
    monkeypatch.setattr(sky, "MASK", sky.Resolution(60, 10, 24))
    given = masked("shear", mask=cap(32, 36), edges=[1.5, 2.3], tracers=[{"spin": 2}])
    field = qg.calibrate(given, test_maps=False).field
    powers = qg.XiModel(field, "table").mode_powers(n=3)
    exact = ExactMap(field, len(ELL)).moments(field.multipole_spectra(powers, len(ELL)))[1]
    assert_allclose(field.variances(powers), exact.diagonal(), rtol=FEW_CELLS)


def test_on_cells_a_spectrum_may_end_by_ell_max_or_by_its_zeros(monkeypatch):
    """Both are well below the Nyquist ℓ, beyond which the power would repeat."""
    monkeypatch.setattr(sky, "MOST_PAIRS", 0)
    monkeypatch.setattr(sky, "MASK", sky.Resolution(30, 10, 24))
    mask = cap(32, 40) * (np.random.default_rng(0).random(12288) < 0.5)
    found = []
    for ell_max in 60, 200:
        given = masked(mask=mask, edges=[2, 4, 8], tracers=[{"spin": 0}], ell_max=ell_max)
        given["spectrum"]["file"] = np.column_stack([np.arange(1, 61), np.ones(60)])
        found.append(qg.calibrate(given, test_maps=False).xi_cov.diagonal())
    assert_allclose(*found, rtol=0.05)


def test_under_holes_a_white_sky_scatters_as_noise_does(monkeypatch):
    """A mode loses to the holes what they scatter into it from smaller scales."""
    monkeypatch.setattr(sky, "MASK", sky.Resolution(100, 25, 48))
    mask = cap(32, 60) * (np.random.default_rng(0).random(12288) < 0.5)
    block = masked(mask=mask, edges=[4, 10, 25], estimator="catalogue", remove="none")
    field = field_from_options(block["field"])
    flat = np.ones(len(field.wavenumbers))
    signal, noise = (
        field.covariance(flat, np.zeros(1)),
        field.covariance(0 * flat, np.ones(1)),
    )
    assert_allclose(signal.diagonal(), noise.diagonal(), rtol=0.1)


def test_the_model_converges_as_it_is_refined(monkeypatch):
    """Cells approach the covariance of the pixels, and log L settles with more modes."""
    given = masked(mask=cap(32, 40, hole=8), edges=[6, 12, 20, 30, 45])
    given["field"]["tracers"] = [{"spin": 0, "noise": 1e-6}]

    def refined(*resolution):
        monkeypatch.setattr(sky, "MASK", sky.Resolution(*resolution))
        return qg.calibrate(given, test_maps=False)

    best = refined(1, 300, 96)
    data = best.simulate({"A": 0.7}, np.random.default_rng(0))[0]
    theories = np.outer([0.5, 0.7, 1.2], best.mode_powers)
    monkeypatch.setattr(sky, "MOST_PAIRS", 0)
    errors = []
    for bundle in refined(40, 10, 8), refined(160, 40, 24), refined(640, 160, 72):
        ratios = scipy.linalg.eigvalsh(bundle.xi_cov, best.xi_cov)
        values = [
            qg.XiLikelihood(b, data=data)(mode_powers=theories) for b in (bundle, best)
        ]
        errors.append([np.abs(np.log(ratios)).max(), np.ptp(np.subtract(*values))])
    assert np.all(np.diff(np.log2(errors), axis=0) < -1)  # as the size of a cell, or faster


def test_bins_of_a_few_pixels_weight_the_sky_unevenly(monkeypatch):
    """For a smooth sky, that is most of the scatter between such bins."""
    monkeypatch.setattr(sky, "MOST_PAIRS", 0)
    given = masked(mask=cap(32, 28), edges=[2, 3, 4, 5.5], tracers=[{"spin": 0}])
    field = qg.calibrate(given, test_maps=False).field
    powers = qg.XiModel(field, "table").mode_powers(n=-1)
    exact = ExactMap(field, len(ELL)).moments(field.multipole_spectra(powers, len(ELL)))[1]
    assert_allclose(
        scipy.linalg.eigvalsh(exact, field.covariance(powers)), 1, atol=FEW_CELLS
    )


def test_the_skewness_is_that_of_dense_matrices():
    bundle = qg.calibrate(masked())
    exact = ExactMap(bundle.field, len(ELL))
    covariance = exact.covariances(
        bundle.field.multipole_spectra(bundle.mode_powers, len(ELL))
    )[0, 0]
    values = np.array([np.linalg.eigvals(form @ covariance).real for form in exact.forms])
    expected = 8 * np.sum(values**3, axis=1) / (2 * np.sum(values**2, axis=1)) ** 1.5
    assert_allclose(bundle.scatter(bundle.field).skewness(), expected, atol=0.04)


@pytest.mark.parametrize(
    ("name", "remove"), [("counts", "dipole"), ("counts and shear", "mean")]
)
def test_the_mean_under_a_fine_mask_is_the_sum_over_its_harmonics(
    monkeypatch, name, remove
):
    """A single multipole has ⟨ξ⟩ = Σ_m ξ(Y_ℓm), measured by the real estimator."""
    monkeypatch.setattr(sky, "MOST_PAIRS", 0)
    mask = cap(64, 32, hole=8, fractional=True)
    tracers = [{"spin": tracer["spin"]} for tracer in TRACERS[name][0]]
    field = field_from_options(
        masked(name, mask=mask, edges=[6, 12, 30, 50], remove=remove, tracers=tracers)[
            "field"
        ]
    )
    estimator = MapEstimator(field.observed, field.bins, field.radians)
    for degree in 2, 5:
        maps = []
        for m in range(degree + 1):
            for phase in (2**-0.5, 2**-0.5 * 1j) if m else (1,):
                alm = np.zeros(healpy.Alm.getsize(degree), complex)
                alm[healpy.Alm.getidx(degree, degree, m)] = phase
                sky_maps = healpy.alm2map([alm, alm, 0 * alm], 64)
                maps.append(sky_maps[: 2 * len(tracers) - 1, estimator.pixels])
        expected = estimator.measure(np.array(maps)).sum(axis=0)
        powers = 1.0 * (field.wavenumbers == degree)
        variance = (2 * degree + 1) / (4 * np.pi)
        assert np.abs(field.integral_constraint(powers)).max() > 0.03 * variance
        assert_allclose(field.expected_xi(powers), expected, atol=1e-3 * variance)


def test_a_catalogue_on_a_disc_is_like_its_area(monkeypatch):
    """The two go different ways: by the mask's harmonics, and by a lattice on a disc."""
    monkeypatch.setattr(sky, "MASK", sky.Resolution(800, 100, 24))
    mask = cap(64, 18)
    given = angular(area=mask.mean() * 41252.96, edges=[60, 240, 600, 1500])
    given["field"] |= {"remove": "mean"}
    given["spectrum"] |= {"n": -1.0}  # so that waves longer than the survey dominate
    by_area = qg.calibrate(given)
    given["field"] |= {"area": None, "mask": mask}
    by_mask = qg.calibrate(given, test_maps=False)
    sigma = np.sqrt(by_mask.xi_cov.diagonal())
    assert_allclose((by_area.xi_mean - by_mask.xi_mean) / sigma, 0, atol=0.03)
    assert_allclose(scipy.linalg.eigvalsh(by_area.xi_cov, by_mask.xi_cov), 1, atol=0.06)


def test_noise_alone_has_the_variance_of_the_pairs_that_the_mask_leaves(monkeypatch):
    monkeypatch.setattr(sky, "MASK", sky.Resolution(400, 50, 24))
    mask = cap(64, 30) * (np.random.default_rng(0).random(12 * 64**2) < 0.9)
    given = masked(mask=mask, edges=[1, 2, 5, 20, 45], remove="none")["field"]
    monkeypatch.setattr(sky, "MOST_PAIRS", 0)
    field = field_from_options(given)
    points = np.array(healpy.pix2vec(64, np.flatnonzero(mask)))
    pairs = np.histogram(points.T @ points, np.cos(np.radians(given["edges"][::-1])))[0][
        ::-1
    ]
    expected = 2 * (COUNTS["noise"] / field.mask.pixel_area) ** 2 / pairs
    assert_allclose(field.variances(0 * field.wavenumbers), expected, rtol=0.05)


def test_on_the_full_sky_a_removed_dipole_is_the_first_multipole():
    block = {"kind": "angular", "area": 41252.96, "unit": "deg", "edges": [0, 30, 90]}
    block |= {"tracers": [COUNTS], "ell_max": 20}
    plain, removed = (field_from_options(block | {"remove": r}) for r in ("none", "dipole"))
    powers = 1e-4 / plain.wavenumbers
    cosines = np.cos(np.radians(plain.bin_edges)).mean(axis=1)
    lost = (3 * (powers[0] + COUNTS["noise"]) * cosines + COUNTS["noise"]) / (4 * np.pi)
    assert_allclose(plain.expected_xi(powers) - removed.expected_xi(powers), lost)


def test_the_full_sky_keeps_the_monopole_of_its_noise():
    block = {"kind": "angular", "area": 41252.96, "unit": "deg", "edges": [5, 30, 90, 180]}
    field = field_from_options(block | {"tracers": [COUNTS]})
    rings = -2 * np.pi * np.diff(np.cos(np.radians(field.bin_edges)))[:, 0]
    expected = 2 * COUNTS["noise"] ** 2 / (4 * np.pi * rings)
    assert_allclose(field.variances(0 * field.wavenumbers), expected, rtol=1e-6)


def test_the_beam_and_the_pixel_window():
    field = field_from_options(masked(beam=5.0, pixel_window=True)["field"])
    found = field.multipole_spectra(np.ones(len(field.wavenumbers)), 40)[1:, 0, 0]
    window = pixel_window(16, 40)[1:]
    assert_allclose(
        found, healpy.gauss_beam(np.radians(5), 40)[1:] ** 2 * window, rtol=1e-9
    )
    # The variance that averaging over pixels leaves to one multipole.
    alm = np.zeros(healpy.Alm.getsize(32), complex)
    alm[healpy.Alm.getidx(32, 32, np.arange(33))] = np.exp(2j * np.arange(33) ** 2)
    fine = healpy.alm2map(alm, 256)
    assert window[31] == pytest.approx(
        healpy.ud_grade(fine, 16).var() / fine.var(), abs=0.03
    )


def test_a_chain_needs_neither_the_mask_nor_ducc(workdir, monkeypatch):
    healpy.write_map(
        "mask.fits", healpy.reorder(cap(8, 50), r2n=True), nest=True, dtype=float
    )
    bundle = qg.calibrate(masked(mask="mask.fits", edges=[8, 20, 50], pixel_window=True))
    bundle.save("b.npz")
    (workdir / "mask.fits").unlink()
    powers, data = 1.3 * bundle.mode_powers, 0.8 * bundle.xi_mean
    expected = qg.XiLikelihood(bundle, data=data)(mode_powers=powers)
    monkeypatch.setitem(sys.modules, "ducc0", None)
    like = pickle.loads(pickle.dumps(qg.XiLikelihood("b.npz", data=data)))
    assert like(mode_powers=powers) == pytest.approx(expected, abs=1e-9)
    assert np.array_equal(like.field.mask.weights, cap(8, 50))
    assert "ducc0 is missing" in like.bundle.how_simulated(like.field, 1)
    with pytest.raises(qg.InputError, match=r"pip install 'qg-likelihood\[sky\]'"):
        qg.calibrate(masked())


@pytest.mark.parametrize(
    ("field", "message"),
    [
        ({"area": 100}, "either its `area`"),
        ({"mask": None, "area": 100}, "estimator: map needs the pixels"),
        ({"mask": np.zeros(768)}, "0 everywhere"),
        ({"mask": -cap(8, 30)}, "not negative"),
        ({"mask": np.ones(100)}, "12 nside"),
        ({"edges": [0.1, 1, 10]}, "no pairs for w from 0.1 to 1"),
        ({"edges": [10, 70, 90]}, "no pairs for w from 70 to 90"),
        ({"remove": "slope"}, "none, mean, dipole"),
        ({"tracers": [SHAPES]}, "`remove` is for tracers of spin 0"),
    ],
)
def test_bad_fields(field, message):
    with pytest.raises(qg.InputError, match=message):
        qg.calibrate(masked(**field))


def test_a_mean_that_would_matter_must_be_stated(caplog):
    def warnings_of(given):
        caplog.clear()
        with caplog.at_level(logging.WARNING):
            qg.calibrate(given)
        return caplog.text

    assert "`remove: mean`" in warnings_of(masked(remove=None))
    assert "remove" not in warnings_of(masked(remove="none"))
    assert "remove" not in warnings_of(angular(area=20_000, edges=[10, 20]))
    spectrum = {"model": "power_law", "A": 1e3, "n": -1}
    radial = {"kind": "radial", "edges": [20, 40, 80], "noise": 1e3}
    for volume, warned in (3e6, True), (1e10, False):
        given = {"field": radial | {"volume": volume}, "spectrum": spectrum}
        assert ("integral constraint" in warnings_of(given)) == warned


def test_the_best_information_is_that_of_every_pixel():
    """Without noise, each of them measures the amplitude with an error of √2."""
    mask = cap(8, 50)
    given = masked(mask=mask, edges=[8, 20, 50], tracers=[{"spin": 0}], remove="mean")
    bundle = qg.calibrate(given, test_maps=False)
    found = bundle.field.best_information(bundle.mode_powers, bundle.mode_powers[None])
    assert found[0, 0] == pytest.approx((mask.sum() - 1) / 2, rel=0.03)


def test_even_noise_under_a_tapered_mask(monkeypatch):
    """Its variance is 2 σ⁴ Σ w²w² / (Σ w w)², on cells as on pixels."""
    mask = cap(32, 45) * np.cos(healpy.pix2ang(32, np.arange(12288))[0]).clip(0.02) ** 3
    tracers = [{"spin": 0, "pixel_variance": 3.0}]
    given = masked(mask=mask, edges=[2, 6, 20], remove="none", tracers=tracers)["field"]
    points, w = np.array(healpy.pix2vec(32, np.flatnonzero(mask))), mask[mask > 0]
    walls = np.cos(np.radians(given["edges"][::-1]))
    sums = [
        np.histogram(points.T @ points, walls, weights=np.outer(x, x))[0] for x in (w, w**2)
    ]
    monkeypatch.setattr(sky, "MOST_PAIRS", 0)
    monkeypatch.setattr(sky, "MASK", sky.Resolution(100, 20, 48))
    field = field_from_options(given)
    expected = (18 * sums[1] / sums[0] ** 2)[::-1]
    assert_allclose(field.variances(0 * field.wavenumbers), expected, rtol=0.1)


def test_power_below_the_pixels_is_noise_on_cells_too(monkeypatch):
    """All of this spectrum is at least twice beyond the Nyquist ℓ."""
    monkeypatch.setattr(sky, "MOST_PAIRS", 0)
    field = field_from_options(masked(mask=cap(16, 50), remove="none")["field"])
    powers = 1e-6 * ((field.wavenumbers > 150) & (field.wavenumbers < 500))
    ell = np.arange(1001)
    variance = (2 * ell + 1) @ field.multipole_spectra(powers, 1000)[:, 0, 0] / (4 * np.pi)
    noise = np.array([variance * field.mask.pixel_area])
    as_signal = field.covariance(powers, 0 * noise)
    assert_allclose(
        as_signal.diagonal(), field.covariance(0 * powers, noise).diagonal(), rtol=0.1
    )


def test_the_model_does_not_depend_on_the_fiducials_amplitude():
    given = masked(mask=cap(8, 50), edges=[8, 20, 50], tracers=[{"spin": 0}])
    bundle = qg.calibrate(given, test_maps=False)
    given["spectrum"]["A"] = 1e4
    values = [
        qg.XiLikelihood(own, data=0.8 * bundle.xi_mean)(mode_powers=bundle.mode_powers)
        for own in (bundle, qg.calibrate(given, test_maps=False))
    ]
    assert values[0] == pytest.approx(values[1], abs=1e-3)
