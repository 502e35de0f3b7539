"""The estimator for maps, against sums over every pair, TreeCorr and Planck's values."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qg_likelihood import measure_maps
from qg_likelihood.errors import InputError
from qg_likelihood.fields.binned import AngularField
from qg_likelihood.fields.binned.mask import edge_cosines

hp = pytest.importorskip("healpy")
pytest.importorskip("ducc0")


def field_for(edges, *tracers, **options):
    return AngularField(
        estimator="map", unit="deg", edges=edges, tracers=tracers, **options
    )


def by_brute_force(nside, bins, tracers, components):
    """`tracers` are blocks of options, each with its own mask."""
    pixels = np.flatnonzero(sum(tracer["mask"] for tracer in tracers))
    n = np.array(hp.pix2vec(nside, pixels)).T
    cosine, east = n @ n.T, np.cross([0, 0, 1], n)
    east /= np.linalg.norm(east, axis=1)[:, None]
    turn = np.exp(-2j * np.arctan2(east @ n.T, np.cross(east, n) @ n.T))  # at p, towards q
    opposite = cosine < -1 + 1e-12
    rows, fields = iter(components[:, pixels]), []
    for tracer in tracers:
        parts = 1 + tracer["spin"] // 2
        root = np.tile(tracer["mask"][pixels], parts) ** 0.5
        d = np.concatenate([next(rows) for _ in range(parts)])
        count = {None: 0, "mean": 1, "dipole": 4}[tracer["remove"]]
        fitted = [np.ones(len(n)), *n.T][:count]
        fitted += [template[:, pixels].ravel() for template in tracer["templates"]]
        fitted = np.reshape(fitted, (-1, len(d))).T
        d = d - fitted @ np.linalg.lstsq(fitted * root[:, None], d * root)[0]
        d = (d[: len(n)] + 1j * d[len(n) :] if tracer["spin"] else d)[:, None]
        fields.append(d * np.where(opposite, 1, turn) if tracer["spin"] else d)
    xi = []
    for name, (a, b), edges in zip(
        bins.statistics, bins.pairs - 1, bins.edges, strict=True
    ):
        low, high = edge_cosines(np.radians(edges))
        pairs = np.outer(tracers[a]["mask"][pixels], tracers[b]["mask"][pixels])
        pairs *= (cosine <= low) & (cosine > high)
        np.fill_diagonal(pairs, 0)
        product = fields[a] * (fields[b].conj() if name == "xi_plus" else fields[b]).T
        product = product.real * (-1 if name == "gamma_t" else 1)
        if name in ("xi_plus", "gamma_t"):
            product = product * ~opposite
        xi.append((pairs * product).sum() / pairs.sum())
    return xi


def disc(nside, longitude, latitude, radius):
    weights = np.zeros(12 * nside**2)
    centre = hp.ang2vec(longitude, latitude, lonlat=True)
    weights[hp.query_disc(nside, centre, np.radians(radius))] = 1
    return weights


def assert_exact(masks, edges, spins, remove, rng, n_templates=0):
    size = len(masks[0])
    tracers = [
        {
            "spin": spin,
            "mask": mask,
            "remove": None if spin else remove,
            "templates": rng.normal(size=(n_templates, 1 + spin // 2, size)),
        }
        for mask, spin in zip(masks, spins, strict=True)
    ]
    field = field_for(edges, *tracers)
    maps = 1 + rng.normal(size=(2, len(spins) + sum(spins) // 2, size))
    expected = by_brute_force(hp.npix2nside(size), field.bins, tracers, maps[-1])
    found = measure_maps(field, maps.squeeze())
    np.testing.assert_allclose(found[-1], expected, rtol=0, atol=1e-11)


@pytest.mark.parametrize("spins", [(0,), (2,), (2, 0, 0, 2)])
@pytest.mark.parametrize("nside", [2, 3, 4])
def test_whole_sky_with_pairs_on_the_edges(nside, spins):
    rng, shape = np.random.default_rng(1), (len(spins), 12 * nside**2)
    masks = rng.random(shape) * (rng.random(shape) < 0.9)
    assert_exact(masks, [0, 30, 60, 90, 120, 180], spins, "dipole", rng)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    longitude=st.floats(0, 360),
    latitude=st.floats(-90, 90),
    shape=st.sampled_from([(4, 120), (6, 60), (8, 45), (32, 10)]),
    reach=st.floats(0.7, 1.4),
    spins=st.sampled_from([(0,), (0, 0), (2,), (0, 2)]),
    remove=st.sampled_from([None, "mean", "dipole"]),
    n_templates=st.integers(0, 3),
)
def test_any_patch(longitude, latitude, shape, reach, spins, remove, n_templates):
    rng, (nside, radius) = np.random.default_rng(2), shape
    masks = [disc(nside, longitude + radius * i / 2, latitude, radius) for i in range(2)]
    masks *= rng.random(np.shape(masks)) * (rng.random(np.shape(masks)) < 0.8)
    edges = np.array([0.1, 0.5, 1]) * reach * radius
    assert_exact(masks[: len(spins)], edges, spins, remove, rng, n_templates)


@pytest.mark.parametrize("spins", [(0, 0), (2, 0), (2, 2)])
def test_masks_that_do_not_overlap(spins, rng):
    masks = [disc(8, 0, 50, 30), 1e-3 * disc(8, 0, -15, 30)]
    assert not masks[0] @ masks[1]
    assert_exact(masks, [10, 30, 50], spins, "mean", rng, n_templates=2)


def test_contamination_along_the_templates_changes_nothing(rng):
    templates, maps = rng.normal(size=(50, 768)), rng.normal(size=(2, 3, 768))
    field = field_for([8, 20, 60], {"templates": templates}, mask=rng.random(768))
    xi = measure_maps(field, maps)
    assert xi.shape == (2, 3, 2)
    dirty = maps + rng.normal(0, 100, (2, 3, 50)) @ templates
    np.testing.assert_allclose(measure_maps(field, dirty), xi, atol=1e-12)


def test_counts_may_be_whole_numbers_and_nothing_outside_the_mask_is_read(rng):
    weights = disc(8, 0, 20, 60) * rng.uniform(0.5, 1, 768)
    field = field_for([8, 20], {"kind": "counts", "remove": "mean"}, mask=weights)
    counts = rng.poisson(9 * weights)
    with np.errstate(invalid="ignore"):
        overdensity = counts / (weights * counts.sum() / weights.sum()) - 1
    xi = measure_maps(field, [counts, overdensity])
    np.testing.assert_allclose(xi[0], xi[1])
    for maps, message in [(counts[:-1], "must end in"), (counts * hp.UNSEEN, "mask keeps")]:
        with pytest.raises(InputError, match=message):
            measure_maps(field, maps)


def test_shear_has_treecorrs_signs_once_gamma1_is_flipped():
    treecorr = pytest.importorskip("treecorr")
    edges = np.geomspace(5.1, 41, 4)
    field = field_for(edges, {"spin": 0}, {"spin": 2}, mask=disc(16, 10, 40, 30))
    maps = np.random.default_rng(3).normal(size=(3, 3072))
    k, g1, g2 = maps[:, field.mask.pixels]
    ra, dec = np.radians(hp.pix2ang(16, field.mask.pixels, lonlat=True))
    points = treecorr.Catalog(
        ra=ra, dec=dec, ra_units="rad", dec_units="rad", k=k, g1=-g1, g2=g2
    )
    settings = {
        "min_sep": 5.1,
        "max_sep": 41,
        "nbins": 3,
        "sep_units": "deg",
        "brute": True,
    }
    gg, kg, kk = (
        getattr(treecorr, f"{name}Correlation")(settings, metric="Arc")
        for name in ("GG", "KG", "KK")
    )
    gg.process(points), kg.process(points, points), kk.process(points)
    expected = np.concatenate([gg.xip, gg.xim, kg.xi, kk.xi])
    np.testing.assert_allclose(measure_maps(field, maps), expected, atol=1e-6)


@pytest.mark.parametrize("edges", [[0, 1, 20], [5, 20, 90, 100]])
def test_a_bin_without_pairs_is_refused(edges):
    field = field_for(edges, {}, mask=0.3 * disc(8, 0, 60, 25))
    with pytest.raises(InputError, match="no two pixels"):
        measure_maps(field, np.ones(768))
