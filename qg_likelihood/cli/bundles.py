"""The commands ``calibrate``, ``info`` and ``mock``."""

import secrets
import textwrap
from argparse import Namespace
from pathlib import Path

import numpy as np
import yaml

from qg_likelihood import calibration
from qg_likelihood.bundle import FORMAT_VERSION, Bundle, find_bundle
from qg_likelihood.files import prepare_output
from qg_likelihood.measurement import write_measurement
from qg_likelihood.transform import bounds_error, masked_y

_MOCK_MARK = "SIMULATED by qg-likelihood mock"


def calibrate(args: Namespace) -> None:
    """Simulate a field, and write its bundle."""
    prepare_output(args.output, overwrite=args.force)
    bundle = calibration.calibrate(args.input, progress=True)
    bundle.save(args.output, overwrite=args.force)
    print(f"Wrote {args.output}\n{describe(bundle)}")


def info(args: Namespace) -> None:
    """Say what a bundle holds."""
    print(f"{find_bundle(args.bundle)}\n{describe(Bundle.load(args.bundle))}")


def mock(args: Namespace) -> None:
    """Write one simulated measurement. Only an earlier mock is replaced unasked."""
    bundle, changes = Bundle.load(args.bundle), dict(args.params)
    seed = secrets.randbits(32) if args.seed is None else args.seed
    powers = bundle.recipe.mode_powers(**changes) if changes else bundle.mode_powers
    xi = bundle.field.simulate(powers, np.random.default_rng(seed))
    params = " ".join(f"{k}={v}" for k, v in {**bundle.recipe.fiducial, **changes}.items())
    origin = f"spectrum {bundle.recipe.spectrum}, {params}, seed {seed}"
    earlier = _earlier_mock(args.output)
    write_measurement(
        args.output,
        bundle.field,
        xi,
        [_MOCK_MARK, origin],
        overwrite=args.force or bool(earlier),
    )
    print(f"Wrote {args.output}: {origin}")
    if earlier:
        print(f"It replaces the mock with {earlier}")
    if not masked_y(xi)[1]:
        lags = bounds_error(xi, "xi").lag
        print(f"WARNING: this spectrum is too steep for float64; set n_lags below {lags}.")


def _earlier_mock(path: Path) -> str | None:
    """How to remake the mock at `path`, if that is what is there."""
    lines = path.read_bytes().splitlines() if path.is_file() else []
    if len(lines) > 1 and lines[0] == f"# {_MOCK_MARK}".encode():
        return lines[1].decode(errors="replace").removeprefix("# ")
    return None


def describe(bundle: Bundle) -> str:
    """A summary for people, with the Monte Carlo error."""
    mean, bins = bundle.xi_mean[0], bundle.xi0_bins
    sigma = np.sqrt(np.diagonal(bundle.y_cov, 0, 1, 2))
    recipe = yaml.safe_dump(
        bundle.recipe.to_options(), sort_keys=False, default_flow_style=None
    )
    return f"""\
  made with    {bundle.made_with}, format {FORMAT_VERSION}, content {bundle.content_hash}
  lags         {bundle.field.n_lags}, at separations 0 to {bundle.field.separations[-1]:g}
  xi0          {mean:.6g} +/- {np.sqrt(bundle.xi_cov[0, 0]):.3g}, \
from {len(bundle.mode_means)} modes
  xi0 bins     {len(bins)}, from {bins[0] / mean:.2g} to {bins[-1] / mean:.2g} times the \
mean, each with at least {bundle.effective_size.min():.0f} effective realisations
  Monte Carlo error, at the worst lag and bin, relative to the scatter of y:
    mean of y     {(bundle.y_mean_error / sigma).max():.2%}
    scatter of y  {(bundle.y_std_error / sigma).max():.2%}
  calibration input:
{textwrap.indent(recipe.rstrip(), "    ")}"""
