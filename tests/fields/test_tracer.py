"""A tracer's own mask, removal, templates and noise: as options, files and arrays."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import qg_likelihood as qg
from qg_likelihood.cli import main
from qg_likelihood.fields import field_from_options
from qg_likelihood.fields.binned import AngularField
from qg_likelihood.fields.binned.mask import Mask
from qg_likelihood.readers.healpix import with_maps_read

hp = pytest.importorskip("healpy")
pytest.importorskip("ducc0")

X, Y, Z = hp.pix2vec(4, np.arange(192))
NORTH, EAST = Z.clip(0), 1.0 * (Y > 0)


def field_of(*tracers, **options):
    return AngularField(unit="deg", edges=[20, 50], tracers=tracers, **options)


def test_the_fields_values_are_the_defaults():
    own = {"mask": EAST, "remove": "none", "beam": 0, "pixel_window": False}
    field = field_of(
        {}, own, {"kind": "shear"}, mask=NORTH, remove="dipole", beam=9, pixel_window=True
    )
    facts = [(t.spin, t.remove, t.beam, t.pixel_window) for t in field.observed]
    assert facts == [(0, "dipole", 9, True), (0, "none", 0, False), (2, "none", 9, True)]
    for tracer, weights in zip(field.observed, [NORTH, EAST, NORTH], strict=True):
        assert np.array_equal(tracer.mask.weights, weights)
    assert field.to_options()["tracers"][0] == {"spin": 0}


def test_each_spectrum_has_the_beams_of_its_two_tracers():
    field = field_of({"beam": 10}, {"beam": 25}, mask=NORTH)
    beams = [hp.gauss_beam(np.radians(fwhm), 20)[1:] for fwhm in (10, 25)]
    spectra = field.multipole_spectra(np.ones(len(field.wavenumbers)), 20)[1:]
    np.testing.assert_allclose(spectra, np.einsum("al,bl->lab", beams, beams))


@given(
    spin=st.sampled_from([0, 2]),
    count=st.integers(0, 50),
    scale=st.sampled_from([1e-200, 1.0, 1e200]),
)
def test_the_fitted_maps_are_orthonormal_and_span_the_templates(spin, count, scale):
    templates = np.random.default_rng(count).normal(size=(count, 1 + spin // 2, 192))
    block = {"spin": spin, "templates": scale * templates, "mask": NORTH}
    (tracer,) = field_of(block | {"remove": "none" if spin else "dipole"}).observed
    fitted, w = tracer.fitted_maps(), NORTH[NORTH > 0]
    if not spin:
        templates = np.vstack([templates, np.array([Z**0, X, Y, Z])[:, None]])
    templates = templates[..., NORTH > 0]
    assert fitted.shape == templates.shape
    gram = np.einsum("acp,bcp->ab", fitted * w, fitted)
    np.testing.assert_allclose(gram, np.eye(len(fitted)), atol=1e-12)
    again = np.einsum("acp,bcp,bdq->adq", templates * w, fitted, fitted, optimize=True)
    np.testing.assert_allclose(again, templates, atol=1e-10)


def test_redundant_templates_are_named_and_left_out():
    constant, mixed = np.where(Z > 0, 3, X), np.float32(2 * X**2 - 7)
    block = {"templates": [constant, X**2, mixed, 0 * X, Y], "remove": "mean"}
    (tracer,) = field_of(block, mask=NORTH).observed
    assert "Leaving template 1, template 3, template 4 out" in next(tracer.warnings(1))
    assert len(tracer.fitted_maps()) == 3


def test_the_three_ways_to_give_noise():
    area, w = hp.nside2pixarea(4), NORTH[NORTH > 0]
    ways = {"noise": 2 * area}, {"pixel_variance": 2}, {"pixel_variance": 2 / Z.clip(1e-9)}
    tracers = field_of(*ways, mask=NORTH).observed
    for tracer, expected in zip(tracers, [2 / w, 2 + 0 * w, 2 / w], strict=True):
        np.testing.assert_allclose(tracer.noise_variances(), expected)
    assert tracers[2].noise_power == pytest.approx(2 * area)


@pytest.mark.parametrize(
    ("tracers", "options", "message"),
    [
        ([{"mask": NORTH}, {}], {}, "or one in each"),
        ([{"mask": NORTH}], {"area": 100}, "either its `area`"),
        ([{"templates": [X]}], {"area": 100}, "`templates` needs the pixels"),
        ([{"pixel_variance": 1}], {"area": 100}, "`pixel_variance` needs the pixels"),
        ([{"pixel_window": True}], {"area": 100}, "pixel_window needs the pixels"),
        ([{}, {"mask": np.ones(48)}], {"mask": NORTH}, "4 for tracer 1 but 2 for tracer 2"),
        ([{"mask": Mask.of_weights(EAST, f)} for f in "GC"], {}, "G for tracer 1 but C"),
        ([{"kind": "counts", "spin": 2}], {"area": 100}, "counts has spin 0"),
        ([{"kind": "shear", "spin": 0}], {"area": 100}, "shear has spin 2"),
        ([{"kind": "shear", "remove": "mean"}], {"area": 100}, "for tracers of spin 0"),
        ([{"kind": "shear", "templates": [X]}], {"mask": NORTH}, "a pair of maps"),
        ([{"noise": 1, "pixel_variance": 1}], {"mask": NORTH}, "either noise"),
        ([{"pixel_variance": X}], {"mask": NORTH}, "cannot be negative"),
        ([{"pixel_variance": np.ones(48)}], {"mask": NORTH}, "the mask's nside, 4"),
        ([{"templates": [np.where(X > 0, X, np.nan)]}], {"mask": NORTH}, "has no value"),
    ],
)
def test_refusals(tracers, options, message):
    with pytest.raises(qg.InputError, match=message):
        field_of(*tracers, **options)


@pytest.mark.usefixtures("rough_scatter")
def test_files_are_read_and_a_bundle_keeps_what_is_under_the_mask(workdir, caplog):
    fine = hp.pix2vec(8, np.arange(768))[0] ** 2
    hp.write_map("dust.fits", hp.reorder(fine, r2n=True), nest=True, dtype=float)
    hp.write_map("many.fits", [Y**2, Z**0], column_names=["A", "B"], dtype=float)
    np.save("mask.npy", NORTH), np.save("variance.npy", 1 + X**2)
    tracer = {
        "kind": "counts",
        "mask": "mask.npy",
        "remove": "mean",
        "templates": ["dust.fits", {"file": "many.fits", "column": ["A", "B"]}],
        "pixel_variance": "variance.npy",
    }
    block = {"kind": "angular", "unit": "deg", "edges": [20, 50], "tracers": [tracer]}
    field = field_from_options(with_maps_read(block, workdir))
    expected = np.array([hp.ud_grade(fine, 4), Y**2, Z**0, 1 + X**2])[:, NORTH > 0]

    spectrum = {"model": "power_law", "A": 1.0, "n": -2.0}
    qg.calibrate({"field": block, "spectrum": spectrum}).save("bundle.npz")
    assert "Leaving many.fits column B out" in caplog.text
    assert main(["info", "bundle.npz"]) == 0
    for copy in pickle.loads(pickle.dumps(field)), qg.Bundle.load("bundle.npz").field:
        assert copy == field
        (own,) = copy.observed
        found = [*(t.values[0] for t in own.templates), own.noise_variances()]
        np.testing.assert_allclose(found, expected)
        assert own.kind == "counts"
