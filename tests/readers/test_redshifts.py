"""n(z) in each format, matched to tracers."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qg_likelihood import InputError
from qg_likelihood.fields.binned.tracer import Tracer
from qg_likelihood.readers.redshifts import (
    Redshifts,
    match_distributions,
    read_distributions,
)

Z = np.arange(0.05, 1.2, 0.1)
FIRST, SECOND = Z * np.exp(-5 * Z), Z**2 * np.exp(-2 * Z)


def matched(source, wanted, names=None, spins=(2, 2, 2)):
    tracers = [Tracer(spin=s, name=name) for name, s in zip(wanted, spins, strict=False)]
    return match_distributions(read_distributions(source), tracers, names)


def write(path, *columns, header=""):
    np.savetxt(path, np.column_stack(columns), header=header)
    return path


def assert_both(found):
    assert np.allclose([d.z for d in found], Z)
    assert np.allclose([d.n for d in found], [FIRST, SECOND])


@pytest.mark.parametrize(
    ("header", "columns"),
    [
        ("z Src_2 spare Src_1", [Z, SECOND, -Z, FIRST]),
        ("", [Z, FIRST, SECOND]),
        ("Z_LOW Z_MID Z_HIGH src_1 src_2", [Z - 0.05, Z, Z + 0.05, FIRST, SECOND]),
        ("zmin zmax src_1 src_2", [Z - 0.05, Z + 0.05, FIRST, SECOND]),
        ("src_2 src_1 redshift", [SECOND, FIRST, Z]),
    ],
)
def test_text(tmp_path, header, columns):
    path = write(tmp_path / "n.txt", *columns, header=header)
    assert_both(matched(path, ["Src_1", "Src_2"]))


def test_a_column_of_remarks_is_passed_over(tmp_path):
    rows = (f"{z},{a},{b},checked" for z, a, b in zip(Z, FIRST, SECOND, strict=True))
    (path := tmp_path / "n.csv").write_text("\n".join(["z,a,b,note", *rows]))
    assert_both(matched(path, ["a", "b"]))


def test_a_file_for_each_tracer(tmp_path):
    paths = [write(tmp_path / "1.txt", Z, FIRST), write(tmp_path / "2.txt", Z, SECOND)]
    assert_both(matched(paths, [None, None]))


@pytest.mark.parametrize("names", [None, ["density"] * 5])
def test_files_with_one_header_go_in_order(tmp_path, names):
    paths = [
        write(tmp_path / f"{i}", Z, i * FIRST, header="z density") for i in range(1, 6)
    ]
    found = matched(paths, "abcde", names, spins=(0, 0, 2, 2, 2))
    assert [d.n[0] / FIRST[0] for d in found] == pytest.approx([1, 2, 3, 4, 5])


def mean_and_total(distribution):
    below = distribution.below(z := np.linspace(0, 7, 70001))
    return np.diff(below) @ (z[1:] + z[:-1]) / 2 / below[-1], below[-1]


@pytest.mark.parametrize(
    ("header", "option", "offset"),
    [
        ("z n", None, 0),
        ("z_centre n", None, 0),
        ("# binstart, density", None, 0.05),
        ("z_bin_left n_of_z", None, 0.05),
        ("z is the left edge of each bin\nz n", None, 0.05),
        ("zmax n", None, -0.05),
        ("z n", "left_edges", 0.05),
        ("z_low n", "centres", 0),
    ],
)
def test_the_header_or_the_option_says_what_z_is(tmp_path, header, option, offset):
    path = write(tmp_path / "n.txt", [0.3, 0.4, 0.5], [1, 2, 1], header=header)
    (found,) = read_distributions(path, option)
    mean, total = mean_and_total(found.checked())
    assert mean == pytest.approx(0.4 + offset)
    assert found.convention == "points" or total == pytest.approx(0.4)


def test_stated_bins_may_be_uneven_and_leave_gaps(tmp_path):
    path = write(tmp_path / "n.txt", [0.1, 0.5], [0.2, 0.8], [3, 1], header="zlo zhi n")
    (found,) = read_distributions(path)
    assert found.below(np.array([0.15, 0.4, 0.6, 2])) == pytest.approx(
        [0.15, 0.3, 0.4, 0.6]
    )


@pytest.mark.parametrize("convention", ["points", "centres"])
@pytest.mark.parametrize(
    ("before", "after"), [([0.2], [0.6]), ([0], [3]), ([0.1, 0.2], [])]
)
def test_rows_of_zeros_change_nothing(convention, before, after):
    z, n, at = np.array([0.3, 0.4, 0.5]), np.array([1.0, 3, 2]), np.linspace(0, 4, 400)
    rows = np.r_[before, z, after], np.pad(n, (len(before), len(after)))
    plain, padded = (Redshifts("", *r, str, None, convention) for r in ((z, n), rows))
    assert padded.below(at) == pytest.approx(plain.below(at), abs=1e-12)


def test_a_coarse_curve_keeps_its_width():
    z, at = np.arange(0.2, 0.8, 0.05), np.linspace(0, 1, 2001)
    curve = Redshifts("", z, np.exp(-0.5 * ((z - 0.5) / 0.06) ** 2), str)
    spread = np.cov(at[1:], aweights=np.diff(curve.below(at)).clip(min=0)) ** 0.5
    assert spread == pytest.approx(0.06, rel=0.01)  # a histogram's is 3% more


def test_kids_text_has_the_means_of_its_fits_file(public_data):
    pytest.importorskip("astropy")
    texts = read_distributions(sorted((public_data / "n_of_z").glob("kids_nz*")))
    tables = read_distributions(public_data / "kids1000" / "xipm.fits")
    for text, table in zip(texts, tables, strict=True):
        mean = np.average(table.z, weights=table.n)
        assert mean_and_total(text)[0] == pytest.approx(mean, abs=1e-4)
        assert mean_and_total(table)[0] == pytest.approx(mean, abs=1e-6)


def test_two_point_fits(tmp_path):
    fits = pytest.importorskip("astropy.io.fits")

    def extension(name, **bins):
        columns = [fits.Column(k, "D", array=v) for k, v in {"Z_MID": Z, **bins}.items()]
        return fits.BinTableHDU.from_columns(
            columns, fits.Header({"NZDATA": True}), name=name
        )

    hdus = [extension("NZ_LENS", BIN1=SECOND), extension("nz_source", BIN1=Z, BIN2=FIRST)]
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(path := tmp_path / "survey.fits")
    assert_both(matched(path, ["source_2", "lens_1"]))
    assert_both(matched(path, ["a", None], names=["source_2", "lens_1"]))
    with pytest.raises(InputError, match=r"tracer 2, source_3.* from lens_1, source_1"):
        matched(path, ["source_1", "source_3"])
    with pytest.raises(InputError, match="one side has no names"):
        matched(path, [None] * 3, spins=(2, 2, 0))  # the file has its lenses first
    path.write_bytes(path.read_bytes()[:-2880])
    with pytest.raises(InputError, match="cannot be read"):
        read_distributions(path)
    fits.PrimaryHDU().writeto(path, overwrite=True)
    with pytest.raises(InputError, match=r"holds no n\(z\)"):
        read_distributions(path)


@pytest.mark.parametrize("container", ["fits", "hdf5"])
def test_sacc(tmp_path, container):
    content = pytest.importorskip("sacc").Sacc()
    content.add_tracer("NZ", "b", Z, SECOND)
    content.add_tracer("NZ", "a", Z, FIRST)
    content.add_data_point("galaxy_density_xi", ("a", "a"), 1.0, theta=1.0)
    getattr(content, f"save_{container}")(str(path := tmp_path / f"survey.{container}"))
    assert_both(matched(path, ["a", "b"]))


@pytest.mark.parametrize(
    ("columns", "header", "message"),
    [
        ([Z, FIRST, SECOND], "", "2 n.z. .* 1 tracers"),
        ([Z, FIRST], "z other", "no n.z. for tracer 1, src"),
        ([Z, FIRST, FIRST], "z src SRC", "Keep one"),
        ([Z], "", "needs a column of z"),
        ([Z, Z - 0.01, FIRST], "z_low z_high src", "upper edge must lie above"),
        ([Z[::-1], FIRST], "", "line 2, .* rise from row to row"),
        ([Z - 0.1, FIRST], "", "line 1, .* start at 0"),
        ([Z, FIRST - 0.02], "", "may dip below zero"),
        ([Z, 0 * Z], "", "zero in every row"),
        ([Z, np.where(Z > 1, np.nan, FIRST)], "", "line 11"),
        ([20 * Z, FIRST], "", "must end by z = 10"),
        ([Z[:1], FIRST[:1]], "", "needs two rows"),
        ([np.linspace(0, 1, 10_001)] * 2, "", "over the limit of 10,000"),
    ],
)
def test_refusals(tmp_path, columns, header, message):
    with pytest.raises(InputError, match=message):
        matched(write(tmp_path / "n.txt", *columns, header=header), ["src"])


@given(st.permutations(range(4)), st.integers(1, 4))
def test_names_decide_whatever_the_order(order, count):
    found = [Redshifts(f"t{i}", Z, (i + 1) * FIRST, str) for i in order]
    tracers = [Tracer(name=f"t{i}") for i in range(count)]
    scales = [d.n[0] / FIRST[0] for d in match_distributions(found, tracers, None)]
    assert scales == pytest.approx(range(1, count + 1))
