"""picca's files, through the command ``measure``."""

import re
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import ndtr

import qg_likelihood as qg
from qg_likelihood._support.options import read_yaml
from qg_likelihood.cli import main
from qg_likelihood.readers.picca import read_forests

from reference import damaged, write_deltas

LINEAR = 4000 + 0.8 * np.arange(118)


def status(flags):
    return main(["measure", "--n-lags", "4", "-o", "out.txt", "--force", *flags.split()])


def measure(flags):
    """The separations, ξ, and the field."""
    assert status(f"{flags} --write-input in.yaml") == 0
    return *np.loadtxt("out.txt").T, read_yaml(Path("in.yaml"))["field"]


def write_table(path, header, **columns):
    table = fits.table_to_hdu(Table(columns))
    table.header.update(header)
    fits.HDUList([fits.PrimaryHDU(), table]).writeto(path)


def write_images(path, **images):
    metadata = fits.BinTableHDU.from_columns([fits.Column("MEANSNR", "D", array=[3, 1, 4])])
    hdus = [fits.ImageHDU(image, name=name) for name, image in images.items()]
    fits.HDUList([fits.PrimaryHDU(), metadata, *hdus]).writeto(path, overwrite=True)


def test_tables_on_a_logarithmic_grid(workdir, rng):
    first, second = write_deltas("a.fits.gz", rng), write_deltas("b.fits", rng)
    separations, xi, field = measure("a.fits.gz b.fits --rebin 3 --min-snr 2 --z-max 2.9")
    kept = [g[:120].reshape(40, 3).mean(axis=1) for g in (*first[1:3], *second[1:3])]
    assert_allclose(xi, qg.measure_xi(kept, 4))
    assert separations[1] == pytest.approx(3 * 69.0298, rel=1e-6)
    assert field["pixel_window"]
    assert field["sightlines"][0] == {
        "n_pixels": 40,
        "masked": ["3-4", 16],
        "noise": pytest.approx(0.25 / np.sqrt(3), rel=1e-5),
        "resolution": 80,
        "z": 2.4,
        "count": 2,
    }


def test_a_folder_is_read_with_progress(workdir, rng, capsys):
    Path("run/Delta").mkdir(parents=True)
    pixels = [write_deltas(f"run/Delta/delta-{i}.fits.gz", rng) for i in range(5)]
    Path("run/Delta/notes.txt").touch()
    for folder in "run", "run/Delta":
        assert_allclose(measure(folder)[1], qg.measure_xi(pixels, 4))
        assert "5/5" in capsys.readouterr().err
    for flags, message in ("run run/Delta", "named twice"), (".", "without .fits"):
        assert status(flags) == 2
        assert message in capsys.readouterr().err


@pytest.mark.parametrize("column", ["LAMBDA", "LOGLAM"])
def test_a_linear_grid_and_its_resolution_matrix(workdir, rng, column):
    """Each row of the matrix is a Gaussian of 0.9 pixels, integrated over the pixels."""
    keep, row = np.r_[:50, 53:118], np.diff(ndtr((np.arange(12) - 5.5) / 0.9))
    delta = rng.normal(size=118)
    write_table(
        "a.fits",
        {"MEANRESO": 99.0, "MEANZ": 2.33},
        DELTA=delta[keep],
        IVAR=np.full(115, 4.0),
        CONT=np.full(115, 7.0),
        RESOMAT=np.tile(row, (115, 1)),
        **{column: (LINEAR if column == "LAMBDA" else np.log10(LINEAR))[keep]},
    )
    separations, xi, field = measure("a.fits")
    delta[50:53] = np.nan
    assert_allclose([separations, xi], [0.8 * np.arange(4), qg.measure_xi(delta, 4)])
    (line,), scale = field["sightlines"], 299_792.458 / 4046.8
    assert (line["scale"], line["noise"]) == (pytest.approx(scale, rel=1e-5), 0.5)
    assert line["resolution"] == pytest.approx(0.9 * 0.8 * scale, rel=1e-4)


def test_the_inverse_variance_of_the_flux(workdir, rng, capsys):
    ones = np.ones(118)
    columns = {"LAMBDA": LINEAR, "IVAR": 4 * ones, "CONT": 5 * ones, "WEIGHT": ones}
    write_table("a.fits", {}, DELTA=rng.normal(size=118), **columns)
    assert measure("a.fits")[2]["sightlines"][0]["noise"] == 0.1
    assert "WARNING: 1 sightlines have no MEANRESO" in capsys.readouterr().out
    assert measure("a.fits --resolution 40")[2]["sightlines"][0]["resolution"] == 40
    assert "WARNING" not in capsys.readouterr().out


def test_blinded_deltas(workdir, rng, capsys):
    delta = rng.normal(size=118)
    write_deltas("a.fits", rng, DELTA=None, DELTA_BLIND=delta)
    assert read_forests(Path("a.fits"))[0].series.values[:10] == pytest.approx(delta[:10])
    assert status("a.fits") == 0
    assert "blinded" in Path("out.txt").read_text()


@pytest.mark.parametrize("name", ["DELTA", "DELTA_BLIND"])
def test_images(workdir, rng, capsys, name):
    delta = rng.normal(size=(3, 118))
    delta[0, :30] = delta[2, 90:] = np.nan
    weight = delta * 0 + np.linspace(1, 3, 118)
    weight[0, 40] = 0
    write_images("a.fits", LAMBDA=LINEAR, WEIGHT=weight, **{name: delta})
    _, xi, field = measure("a.fits --min-snr 2 --noise 0.3")
    delta[0, 40] = np.nan
    assert_allclose(xi, qg.measure_xi(delta[[0, 2]], 4))
    first, second = field["sightlines"]
    assert (first["n_pixels"], first["masked"], second["n_pixels"]) == (88, [10], 90)
    assert first["z"] == pytest.approx(LINEAR[30:].mean() / 1215.67 - 1, abs=1e-5)

    write_images("a.fits", LAMBDA=LINEAR, WEIGHT=weight[:2], **{name: delta})
    assert status("a.fits") == 2
    assert "a row for each sightline" in capsys.readouterr().err


UNEVEN_NOISE = {"IVAR": None, "WEIGHT": 1 + np.arange(118) % 3}


@pytest.mark.parametrize(
    ("change", "flags", "message"),
    [
        ({"IVAR": None, "WEIGHT": 1}, "--write-input in.yaml", "IVAR.* or give --noise"),
        (UNEVEN_NOISE, "--write-input in.yaml --noise 1", "One --noise cannot"),
        (UNEVEN_NOISE, "--weighted", "One --noise cannot"),
        ({"LOGLAM": None}, "", "extension 1: this is not a table with the columns"),
        ({"LOGLAM": np.log10(3600 + np.arange(118) ** 1.1)}, "", "not evenly spaced"),
        ({"LOGLAM": 3.6}, "", "rise from row to row"),
        ({"LOGLAM": None, "LAMBDA": LINEAR}, "b.fits", "some a logarithmic one"),
        ({}, "xi.txt", "a.fits is a FITS file, but .*xi.txt is not"),
        ({}, "--z-min 9", "none of the 4 sightlines passes"),
        ({}, "--spacing 2", "--spacing has no use for picca files"),
    ],
)
def test_bad_files(workdir, rng, capsys, change, flags, message):
    write_deltas("a.fits", rng, **change)
    write_deltas("b.fits", rng)
    assert status(f"a.fits {flags}") == 2
    assert re.search(message, capsys.readouterr().err)
    assert not Path("out.txt").exists()


def test_the_advice_for_a_light_curve_works(workdir, rng, capsys):
    flux = rng.normal(100, 1, 60)
    flux[20] = np.nan
    columns = {"TIME": 1325 + 0.02 * np.arange(60), "QUALITY": np.zeros(60)}
    columns |= {"PDCSAP_FLUX": flux, "PDCSAP_FLUX_ERR": np.full(60, 0.5)}
    table = [fits.Column(name, "D", array=values) for name, values in columns.items()]
    fits.BinTableHDU.from_columns(table).writeto("curve.fits")
    assert status("curve.fits --column PDCSAP_FLUX") == 2
    exec("\n".join(re.findall(r"(?m)^    (.*)", capsys.readouterr().err)))
    separations, xi, field = measure("series.csv")
    assert_allclose([separations, xi], [0.02 * np.arange(4), qg.measure_xi(flux, 4)])
    assert field["sightlines"][0]["noise"] == 0.5


def test_an_image_that_is_not_piccas(workdir, capsys):
    fits.PrimaryHDU(np.ones((9, 9))).writeto("a.fits")
    assert status("a.fits") == 2
    assert "save its pixels as .npy" in capsys.readouterr().err


@pytest.mark.parametrize("keep", [0.3, 0.55, 0.9])
def test_a_truncated_file_loses_no_sightline_silently(workdir, rng, capsys, keep):
    write_deltas("a.fits", rng)
    content = Path("a.fits").read_bytes()
    Path("a.fits").write_bytes(content[: int(keep * len(content))])
    assert status("a.fits") == 2
    assert "FITS, and may be damaged" in capsys.readouterr().err


@settings(max_examples=100, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.data())
def test_any_damage_gives_numbers_or_status_2(workdir, data):
    if not Path("tables.fits").exists():
        rng = np.random.default_rng(0)
        write_deltas("tables.fits", rng)
        write_images("images.fits", LAMBDA=LINEAR, DELTA=rng.normal(size=(3, 118)))
    sound = [Path(name).read_bytes() for name in ("tables.fits", "images.fits")]
    Path("a.fits").write_bytes(data.draw(damaged(sound)))
    assert status("a.fits") == 2 or np.isfinite(np.loadtxt("out.txt")).all()
