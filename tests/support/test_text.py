"""What users type stays text, in commands, comments and YAML."""

import shlex
from pathlib import Path

import numpy as np
import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

import qg_likelihood as qg
from qg_likelihood._support.options import format_yaml, parse_yaml
from qg_likelihood.cli import main


@pytest.mark.parametrize("folder", ["my fit $1", "it's; `here`"])
def test_init_prints_a_command_that_can_be_pasted(workdir, capsys, folder):
    assert main(["init", folder]) == 0
    command = capsys.readouterr().out.splitlines()[-2]
    assert shlex.split(command) == ["cd", folder]


@given(st.text() | st.text("\n\r\x85\u2028a: #"))
def test_no_comment_changes_a_yaml_file(comment):
    assert yaml.safe_load(format_yaml({"a": 1}, comment)) == {"a": 1}


def test_line_breaks_in_file_names_reach_no_parser(workdir):
    Path("xi.txt").rename(name := "a\r7 7\n8 8")
    flags = ["--n-lags", "3", "-o", "b\nseed: [", "--write-input", "in.yaml"]
    assert main(["measure", name, *flags]) == 0
    assert np.loadtxt("b\nseed: [").shape == (3, 2)
    assert yaml.safe_load(Path("in.yaml").read_text())["n_lags"] == 3


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a: 1\nb: 2\na: 3\n", "line 3: .*'a' is already set on line 1"),
        ("s:\n  - {A: 1, 'A': 2}\n", "line 2: .*'A' is already set"),
    ],
)
def test_a_key_given_twice_is_refused(text, message):
    with pytest.raises(qg.InputError, match=message):
        parse_yaml(text, "input")


@pytest.mark.parametrize("text", ["a:\n\tb: 1", "a:\N{NO-BREAK SPACE}1\nb: 2"])
def test_spaces_that_yaml_refuses_are_named(text):
    with pytest.raises(qg.InputError, match="Write plain spaces"):
        parse_yaml(text, "input")


def test_a_merged_key_may_be_overridden():
    text = "a: &a {x: 1, y: 2}\nb: {<<: *a, x: 3}\n"
    assert parse_yaml(text, "input")["b"] == {"x": 3, "y": 2}
