import numpy as np
import pytest

import qg_likelihood as qg

XI = [0.3, 0.15, -0.01]
TABLE = "0 0.3\n1.5625 0.15\n3.125 -0.01\n"


def read(workdir, content, name="data.txt"):
    (workdir / name).write_bytes(
        content if isinstance(content, bytes) else content.encode()
    )
    return qg.XiLikelihood(data=name, form="gaussian").data.tolist()


@pytest.mark.parametrize(
    "content",
    [
        "0.3\n0.15\n-0.01",
        "xi\r\n0.3\r\n0.15\r\n\r\n-0.01\r\n",
        "# by hand\n3D-1 # zero lag\n.15\n\N{MINUS SIGN}0.01\n",
        "Run 3 of 2024\nr [Mpc]\txi\n" + TABLE,
        '"r","xi"\n0,0.3,\n1.56,0.15,\n3.13,"-0.01",\n,,\n',
        "r;xi\n0;0,3\n1,5625;0,15\n3,125;-0,01\n",
        TABLE.encode("utf-8-sig"),
        TABLE.encode("utf-16"),
        ("séparation xi\n" + TABLE).encode("cp1252"),
    ],
)
def test_text_as_people_save_it(workdir, content):
    assert read(workdir, content) == XI


@pytest.mark.parametrize("columns", [[XI], [[0, 1.5625, 3.125], XI]])
def test_npy(workdir, columns):
    np.save("data.npy", np.transpose(columns))
    assert qg.XiLikelihood(data="data.npy").data.tolist() == XI


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "holds no numbers"),
        ("0.3x\n0.15\n", "line 1: '0.3x' is not a finite number"),
        ("3\n0.3\n0.15\n0.01\n", "a count of its rows"),
        ("NA\n0.15\n", "line 1: 'NA'"),
        ("0.3\n#N/A\n0.1\n", "line 2: '#N/A'"),
        ('xi\n""\n0.15\n', "line 2: '\"\"'"),
        ("xi\nabout 0.3\n0.15\n", "line 2: 'about'"),
        ("0.3\nnan\n", "line 2: 'nan'"),
        ("0.3\nlost\n0.1\n", "line 2: 'lost'"),
        ("0 0.3\n1.5625\n", "line 2: 1 columns where 2"),
        ("0.3 0.15 -0.01\n", "line 1: 3 columns"),
        ("0,3\n0,15\n", "lag 1 has separation 0"),
        ("1.5625 0.15\n3.125 -0.01\n", "lag 0 has separation 1.5625.*zero lag first"),
        (
            "0 0.3\n1 0.15\n",
            "lag 1 has separation 1, but in the bundle's field it has 1.5625",
        ),
        (b"\x00\x01", "not a text file"),
    ],
)
def test_bad_files_are_refused_with_the_place(workdir, content, message):
    with pytest.raises(qg.InputError, match=f"data.txt.*{message}"):
        read(workdir, content)


def test_a_blank_line_in_a_single_column_gets_a_warning(workdir, caplog):
    read(workdir, "0.3\n\n-0.01\n\n")
    assert caplog.text.count("is blank") == 1
    assert "line 2" in caplog.text


def test_out_of_bounds_names_the_lag_the_interval_and_the_causes(workdir):
    pattern = r"lag 2 it is 0.5, outside .*\(0.62, 1\).*rounding.*pair count.*n_lags: 2"
    with pytest.raises(qg.BoundsError, match=pattern):
        read(workdir, "1\n0.9\n0.5\n0.1\n")
    assert qg.XiLikelihood(data="data.txt", n_lags=2).data.tolist() == [1, 0.9]


def test_a_treecorr_file_is_not_misread(public_data):
    with pytest.raises(qg.InputError, match=r"line 3: 7 columns.*zero lag first"):
        qg.XiLikelihood(data=public_data / "treecorr_kk.txt")
