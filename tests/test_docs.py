"""Every block of code in the README and the docs runs, in order, as a reader would run it.

A block that begins ``# name.py`` or ``# name.yaml`` is saved under that name. One under the
comment ``<!-- not run: reason -->`` is left out. A ``text`` block shows lines that the
command before it prints, and their figures are checked. On a page without one, the amount
of sampling is cut down.
"""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

import qg_likelihood as qg
from qg_likelihood import methods
from qg_likelihood.cli import main
from qg_likelihood.cli.parser import build_parser
from qg_likelihood.likelihood import OPTIONS

import forked
from reference import write_deltas

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").rglob("*.md"))]
NUMBER = r"(?<![\w.])[-+]?\d+\.?\d*(?:e[-+]?\d+)?"
SED = "sed -i.bak "
SHORTER = {
    r"(qg-likelihood coverage [^#\n]*)": r"\1 --trials 4 --max-points 64 ",
    r"(qg-likelihood paper .*)": r"\1 --only 2",
    r"(.*cobaya-run )": SED + r"'s/Rminus1_stop: 0.003/max_samples: 400/' yaml/*l\n\1",
    r"(?m)^(qg-likelihood calibrate (\S+/\S+) )": SED + r"'s/: 20000$/: 1000/' \2\n\1",
}


def text(path):
    return path.read_text(encoding="utf-8")


def blocks(page):
    found = re.findall(r"(<!-- not run: .*? -->\n)?```(\w+)\n((?s:.*?))```", text(page))
    return [(language, code) for skipped, language, code in found if not skipped]


def commands(script):
    """Its lines in turn, if each stands alone. Any other script goes to bash whole."""
    lines, found = script.replace("\\\n", "").strip().splitlines(), []
    for line in lines:
        if line.startswith(SED):
            found.append(["bash", "-euc", line])
        elif re.fullmatch(r"(qg-likelihood|cobaya-run) [\w ./:,=+-]*( #.*)?", line):
            found.append(shlex.split(line, comments=True))
        else:
            return [["bash", "-euc", script]]
    return found


def run(*command):
    if command[0] in forked.PROGRAMS:
        status, printed = forked.run(*command)
    else:
        result = subprocess.run(command, env=os.environ, capture_output=True, text=True)
        status, printed = result.returncode, result.stdout + result.stderr
    assert status == 0, f"{shlex.join(command)}\n{printed}"
    return printed


def agrees(shown, printed):
    """The same words, and figures as close as another machine's chain would give."""
    words = [re.sub(NUMBER, "#", line).split() for line in (shown, printed)]
    if words[0] != words[1]:
        return False
    for match, real in zip(
        re.finditer(NUMBER, shown), re.findall(NUMBER, printed), strict=True
    ):
        value, digits = float(match[0]), len(match[0].partition(".")[2])
        tolerance = 0.05 * abs(value) + 3 * 10.0**-digits if digits else 0
        if error := re.match(rf" \+/- ({NUMBER})", shown[match.end() :]):
            tolerance = 0.2 * float(error[1])
        elif shown[: match.start()].endswith("+/- "):
            tolerance = 0.15 * value
        if abs(float(real) - value) > tolerance:
            return False
    return True


def test_a_stale_figure_is_noticed():
    shown = "A   1.20 +/- 0.100 from 50"
    assert agrees(shown, "A 1.21 +/- 0.105 from 50")
    for stale in (
        "A 1.25 +/- 0.1 from 50",
        "A 1.2 +/- 0.13 from 50",
        "A 1.2 +/- 0.1 from 51",
    ):
        assert not agrees(shown, stale)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        (["python", "-c", "1 / 0"], "ZeroDivisionError"),
        (["python", "-c", "import reference"], "ModuleNotFoundError"),
        (*commands("qg-likelihood info \\\n  absent.npz  # a comment"), "info: error"),
        (*commands("echo $((6 * 7))\nfalse\ntrue"), "42"),
    ],
)
def test_a_command_that_fails_is_noticed(command, message):
    with pytest.raises(AssertionError, match=message):
        run(*command)


@pytest.mark.parametrize("page", [*filter(blocks, PAGES)], ids=lambda page: page.name)
def test_the_page_runs(tmp_path, monkeypatch, rng, page):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    assert main(["init", "."]) == 0
    # Stand-ins for what a reader downloads.
    write_deltas(tmp_path / "delta_Pk1D.fits.gz", rng)
    (tmp_path / "montepython_public/montepython/likelihoods").mkdir(parents=True)
    printed, shows_output = "", "text" in dict(blocks(page))
    for language, code in blocks(page):
        if named := re.match(r"# (\w+\.(py|yaml))\n", code):
            Path(named[1]).write_text(code, encoding="utf-8")
        elif language == "python":
            assert not re.search(r"\b(nan|inf)\b", printed := run("python", "-c", code))
        elif language == "bash":
            for pattern, replacement in () if shows_output else SHORTER.items():
                code = re.sub(pattern, replacement, code)
            printed = "".join(run(*command) for command in commands(code))
            for folder in re.findall(r"&& cd (\w+)", code):
                monkeypatch.chdir(folder)
        elif language == "text":
            for line in filter(str.strip, code.splitlines()):
                found = any(agrees(line, real) for real in printed.splitlines())
                assert found, f"{line!r} is not in\n{printed}"
        else:
            assert code.startswith("# yaml/")  # the next test holds it to that file


def test_a_tutorial_shows_the_shipped_inputs():
    page = text(ROOT / "docs" / "tutorials" / "map.md")
    shown = re.findall(r"```yaml\n# (yaml/\w+\.yaml)\n(.*?)```", page, re.S)
    assert len(shown) == 2
    for name, code in shown:
        assert yaml.safe_load(code) == yaml.safe_load(text(ROOT / name))


def test_the_readme_lists_every_page():
    listed = re.findall(r"\]\(([\w/]+\.md)\)", text(PAGES[0]).split("## Documentation")[1])
    assert {ROOT / name for name in listed} == set(PAGES[1:])


def test_every_public_name_is_documented():
    page = text(ROOT / "docs" / "python.md")
    assert not [name for name in methods.__all__ if f"`{name}" not in page]
    page = text(ROOT / "docs" / "api.rst")
    public = *qg.__all__, "QGLikelihood", "XiTheory", "CMBTheory", "CCLTheory"
    assert not [name for name in public if f"qg_likelihood.{name}" not in page]
    page = text(ROOT / "docs" / "options.md")
    commands = re.findall(r"^    (\w+)\b", build_parser().format_help(), re.M)
    assert len(commands) > 9
    assert not [name for name in (*OPTIONS, *commands) if f"| `{name}" not in page]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(
        r'(?:\]\(|src=")(?!http)([^)"#]*)#?([^)"]*)', text(page)
    ):
        target = page.parent / name if name else page
        assert target.is_file()
        if anchor:
            headings = re.findall(r"^#+ (.*)", text(target), re.M)
            assert anchor in [
                re.sub(r"[^\w -]", "", h).replace(" ", "-").lower() for h in headings
            ]
