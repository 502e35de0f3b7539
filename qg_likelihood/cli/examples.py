"""The command ``init``: the examples, or the inputs for a survey's own file."""

import json
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from qg_likelihood._support.files import find, shipped, write_all
from qg_likelihood._support.text import shell
from qg_likelihood.errors import InputError
from qg_likelihood.readers.redshifts import match_distributions, read_distributions
from qg_likelihood.readers.surveys.files import read_labelled
from qg_likelihood.readers.surveys.rows import Rows

#: Stands for what a file does not say. It is refused wherever it is left.
_BLANK = "FILL_IN"
_CALIBRATE = "qg-likelihood calibrate calibrate.yaml --at run.yaml -o survey.npz"
_INPUT = """\
# The survey's field and covariance. Its fiducial spectrum is the theory of run.yaml:
#
#     {command}

field:
  kind: angular
  unit: arcmin
  area: {area}
{edges}  tracers:   # n_eff is per square arcmin of that area, and sigma_e per component
{tracers}
covariance: {covariance}
"""
_RUN = """\
# A flat LCDM fit. It needs `pip install 'qg-likelihood[ccl]'`. The priors are only a start,
# and `cobaya-doc qg_likelihood.CCLTheory` lists the other options and parameters.
#
#     cobaya-run run.yaml

theory:
  camb:
    extra_args: {{halofit_version: mead2020}}
  qg_likelihood.CCLTheory:
{n_of_z}

likelihood:
  qg_likelihood.QGLikelihood:
    bundle: survey.npz
    data: {data}
    cuts: null   # the survey's, such as {{statistic: xi_minus, min: 4}}, in arcmin

params:
  # CAMB takes sigma8 and omch2, so these two are only sampled, and dropped.
  S8: {{prior: {{min: 0.5, max: 1.1}}, ref: 0.77, proposal: 0.02, drop: true, latex: S_8}}
  Omega_m: {{prior: {{min: 0.1, max: 0.7}}, ref: 0.3, proposal: 0.03, drop: true}}
  sigma8:
    value: "lambda S8, Omega_m: S8 * (0.3 / Omega_m) ** 0.5"
  omch2:
    value: "lambda Omega_m, H0, ombh2, mnu: Omega_m * (H0 / 100)**2 - ombh2 - mnu / 93.14"
  H0: 70
  ombh2: 0.0225
  ns: 0.96
  mnu: 0.06
{nuisances}
  # Give dz_i and m_i of tracer i the survey's priors, as in
  # dz_1: {{prior: {{dist: norm, loc: 0, scale: 0.01}}, ref: 0, proposal: 0.01}}

sampler:
  mcmc:
    Rminus1_stop: 0.02

output: chains/survey
"""


def init(args: Namespace) -> None:
    """Write inputs to start from. Nothing is written if an edited file would be lost."""
    blanks: list[str] = []
    if args.survey:
        content = _for_survey(find(args.survey, "survey file"), args.folder, blanks)
        steps = [_CALIBRATE, "cobaya-run run.yaml", "qg-likelihood check run.yaml"]
    else:
        content = {
            args.folder / name / source.name: source.read_bytes()
            for name in ("yaml", "ini", "data")
            for source in sorted(shipped(name).glob("[!._]*"))
        }
        steps = ["cobaya-run yaml/measured.yaml"]
    write_all(content, overwrite=args.force)
    print(*(f"Wrote {path}" for path in content), sep="\n")
    if blanks:
        print(f"\nThe file does not say these. Write them in place of {_BLANK}:")
        print(*(f"  {blank}" for blank in blanks), sep="\n")
    if args.survey:
        print("\nAdd the survey's scale cuts to run.yaml, and its priors on dz_i and m_i.")
    print("\nNext:", shell("cd", args.folder), *steps, sep="\n  ")


def _for_survey(path: Path, folder: Path, blanks: list[str]) -> dict[Path, bytes]:
    """The calibration input and the run. `blanks` collects what the user must add."""
    rows = read_labelled(path)
    if not isinstance(rows, Rows) or not rows.tracers:
        raise InputError(
            f"{path} is neither a 2pt-FITS nor a SACC file. For a table, run init without "
            f"--from, and start from yaml/calibrate_wtheta.yaml."
        )
    texts = {
        "calibrate.yaml": _calibration_input(rows.in_unit("arcmin"), path, blanks),
        "run.yaml": _run(rows, path, blanks),
    }
    return {folder / name: text.encode() for name, text in texts.items()}


def _calibration_input(rows: Rows, path: Path, blanks: list[str]) -> str:
    def blank(option: str, meaning: str) -> str:
        blanks.append(f"calibrate.yaml: {option}, {meaning}")
        return f"{_BLANK}   # {meaning}"

    area, edges = blank("area", "in square degrees"), ""
    if rows.edges is None:
        assert rows.separations is not None
        meaning = (
            f"as {{min: .., max: .., count: ..}} or a list; the file's angles are from "
            f"{rows.separations.min():.4g} to {rows.separations.max():.4g} arcmin"
        )
        edges = f"  edges: {blank('edges', meaning)}\n"
    elif rows.covariance is None:  # calibrate takes the bins from the covariance's file
        edges = f"  edges: {np.unique(rows.edges.round(6)).tolist()}\n"
    tracers = ""
    for tracer in rows.tracers:
        keys = ["n_eff", "sigma_e"] if tracer.spin else ["n_eff"]
        noise = {key: dict(tracer.noise).get(key, _BLANK) for key in keys}
        entries = "".join(f", {key}: {value}" for key, value in noise.items())
        tracers += f"    - {{name: {_quoted(tracer.name)}, spin: {tracer.spin}{entries}}}\n"
    if unknown := [tracer.name for tracer in rows.tracers if not tracer.noise]:
        blank("tracers", f"the noise of {', '.join(unknown)}")
    covariance = _quoted(path)
    if rows.covariance is None:
        covariance = blank("covariance", "a file, or null for that of a Gaussian field")
    return _INPUT.format(
        command=_CALIBRATE, area=area, edges=edges, tracers=tracers, covariance=covariance
    )


def _run(rows: Rows, path: Path, blanks: list[str]) -> str:
    nuisances = [
        f"  b_{number}: {{prior: {{min: 0.5, max: 4}}, ref: 1.5, proposal: 0.05}}"
        f"   # the bias of {_quoted(tracer.name)}"
        for number, tracer in enumerate(rows.tracers, 1)
        if not tracer.spin
    ]
    if any(tracer.spin for tracer in rows.tracers):
        nuisances.insert(0, "  A_IA: {prior: {min: -5, max: 5}, ref: 0.5, proposal: 0.2}")
    n_of_z = _n_of_z(rows, path, blanks)
    return _RUN.format(n_of_z=n_of_z, data=_quoted(path), nuisances="\n".join(nuisances))


def _n_of_z(rows: Rows, path: Path, blanks: list[str]) -> str:
    """The options of `CCLTheory`, as far as the file has an n(z) for each tracer."""
    names = ", ".join(tracer.name for tracer in rows.tracers)
    try:
        found = read_distributions(path)
    except InputError:
        blanks.append(f"run.yaml: n_of_z, a text file with the columns z, {names}")
        return f"    n_of_z: {_BLANK}"
    option = f"    n_of_z: {_quoted(path)}"
    known = [str(distribution.name) for distribution in found]
    if any(tracer.name not in known for tracer in rows.tracers):
        blanks.append(
            f"run.yaml: names, a list of the n(z) for {names}, from {', '.join(known)}"
        )
        return f"{option}\n    names: {_BLANK}"
    match_distributions(found, [tracer.as_tracer() for tracer in rows.tracers], None)
    return option


def _quoted(value: Any) -> str:
    return json.dumps(str(value), ensure_ascii=False)  # which is YAML too
