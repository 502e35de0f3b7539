"""Spectra as the Boltzmann codes, Planck and healpy write them."""

from pathlib import Path

import camb
import healpy
import numpy as np
import pytest
from numpy.testing import assert_allclose

import qg_likelihood as qg
from qg_likelihood.cli import main
from qg_likelihood.readers.spectrum import TableBlock
from qg_likelihood.readers.temperature import temperature_unit

ELL = np.arange(2.0, 96)
TO_D = ELL * (ELL + 1) / (2 * np.pi)
TT, EE, TE = 1000 / TO_D, 40 / TO_D, 90 / TO_D  # in µK²
T_CMB = camb.constants.COBE_CMBTemp * 1e6
FIELD = {"kind": "angular", "area": 30000, "unit": "deg", "edges": [10, 25, 40]}
CLASS_NOTES = "\nfor l=2 to 95, i.e. number of multipoles equal to 94" + "\n-> a note" * 9


def from_zero(*spectra):
    return np.pad(spectra, [(0, 0), (2, 0)])


def by_camb(path, scale=TO_D):
    columns = from_zero(*scale * np.array([TT, EE, 0 * TT, TE, TT])).T
    camb.results.save_cmb_power_array(path, columns, "TT EE BB TE PP")


def by_class(path, title="dimensionless total [l(l+1)/2pi] C_l's", unit=T_CMB):
    rows = np.c_[ELL, (TO_D * [TT, EE, TE, 0 * TT, TT]).T / unit**2]
    np.savetxt(path, rows, header=f"{title}{CLASS_NOTES}\n1:l 2:TT 3:EE 4:TE 5:BB 6:phiphi")


def by_class_as_camb(path):
    by_class(path, "total [l(l+1)/2pi] C_l's (units: [microK]^2)", 1.0)


def by_planck(path):
    rows = np.c_[ELL, TO_D * TT, ELL, ELL, 2 * ELL]
    np.savetxt(path, rows, header="l Dl -dDl +dDl BestFit")


def by_write_cl(path):
    healpy.write_cl(path, from_zero(TT, EE, 0 * TT, TE) / 1e12, column_units="K^2")


def by_anafast(path):
    np.savetxt(path, np.r_[5.0, 3.0, TT], header="in $\\mu K^2$")


def table_for(*spins, **block):
    tracers = [{"spin": spin, "noise": 1.0} for spin in spins]
    field = FIELD | {"tracers": tracers, "remove": "none"}
    table = qg.calibrate({"field": field, "spectrum": {"file": "cl", **block}}).field.table
    return table[table[:, 0] >= 2, 1:].T


@pytest.mark.parametrize(
    ("write", "unit"),
    [
        (by_camb, "uK"),
        (by_class, "dT/T"),
        (by_class_as_camb, "uK"),
        (by_planck, "uK"),
        (by_write_cl, "K"),
        (by_anafast, "uK"),
    ],
)
def test_a_file_is_read_as_it_stands(workdir, caplog, write, unit):
    write("cl")
    assert TableBlock(file="cl").read().unit == unit
    assert_allclose(table_for(0, unit="uK"), [TT], rtol=1e-6)
    assert "plain power" not in caplog.text


@pytest.mark.parametrize("write", [by_camb, by_class, by_write_cl])
def test_the_spins_choose_among_the_cmbs_spectra(workdir, write):
    write("cl")
    assert_allclose(table_for(2, unit="uK"), [EE], rtol=1e-6)
    assert_allclose(table_for(2, 0, unit="uK"), [EE, TE, TT], rtol=1e-6)
    assert_allclose(table_for(0, unit="uK", columns="EE"), [EE], rtol=1e-6)
    with pytest.raises(qg.InputError, match=r"columns: \[TT, TT, TT\]"):
        table_for(0, 0)
    assert_allclose(table_for(0, 0, unit="uK", columns=["TT"] * 3), [TT] * 3, rtol=1e-6)


def test_what_a_file_does_not_tell_is_not_guessed(workdir, caplog):
    by_camb("cl", scale=1.0)
    assert_allclose(table_for(0), [TT], rtol=1e-6)
    assert "taken for the plain power" in caplog.text
    with pytest.raises(qg.InputError, match="does not say its own unit"):
        table_for(0, unit="K")
    by_camb("cl")
    with pytest.raises(qg.InputError, match="lensing potential"):
        table_for(0, columns="PP")
    np.savetxt("cl", TT)  # from ℓ = 2, which nothing in it says
    with pytest.raises(qg.InputError, match="each with a wavenumber"):
        table_for(0)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("ell\n" + "\n".join(map(str, range(2, 14))), "and then the power"),
        ('l,C11,C12\n2,"1,026.7",3.5\n3,"1,040.1",3.6', "between thousands"),
    ],
)
def test_a_lost_column_is_noticed(workdir, text, cause):
    Path("cl").write_text(text)
    with pytest.raises(qg.InputError, match=cause):
        TableBlock(file="cl").read()


def test_units_of_temperature():
    spellings = {
        "K_CMB": "K",
        "Kcmb": "K",
        "uK": "uK",
        "muK_CMB": "uK",
        "mK, thermodynamic": "mK",
    }
    for text, unit in (spellings | {"MJy/sr": None, "unknown": None, "K_RJ": "K"}).items():
        assert temperature_unit(text) == unit
    assert temperature_unit("Kelvin-squared", squared=True) == "K"
    assert temperature_unit("k^2 P(k) at T = 2.7 K", squared=True) is None


def test_at_keeps_all_that_describes_the_table(workdir, write_yaml):
    np.savetxt("cl", np.c_[ELL, ELL, TT * TO_D], header="in mK^2")
    table = {"file": "cl", "convention": "D_ell", "columns": 2, "unit": "uK", "pivot": 9}
    write_yaml({"field": FIELD | {"remove": "none"}, "spectrum": table}, "in.yaml")
    run = {
        "theory": {"qg_likelihood.XiTheory": {"spectrum": "table"}},
        "likelihood": {"qg_likelihood.QGLikelihood": {"bundle": "at.npz"}},
        "params": {"A": {"prior": {"min": 0.5, "max": 1.5}, "ref": 1}},
    }
    assert main(["calibrate", "in.yaml", "--at", write_yaml(run), "-o", "at.npz"]) == 0
    field = qg.Bundle.load("at.npz").field
    assert_allclose(field.table[:, 1], 1e6 * TT)
    assert field.pivot == 9


@pytest.mark.parametrize(
    "name", ["my cl: v2.txt", "{file: cl, convention: D_ell, columns: 2}"]
)
def test_measure_takes_a_file_or_its_block(workdir, rng, name):
    by_camb("my cl: v2.txt")
    np.savetxt("cl", np.c_[ELL, ELL, TT * TO_D])
    healpy.write_map("map.fits", 30 * rng.normal(size=192))
    measure = "measure map.fits --edges 20 40 60 -o w.txt --write-input in.yaml --spectrum"
    assert main([*measure.split(), name]) == 0
    assert_allclose(qg.calibrate(Path("in.yaml")).field.table[-94:, 1], TT, rtol=1e-6)
