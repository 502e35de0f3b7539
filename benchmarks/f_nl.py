"""Does f_NL come back from simulated quasar counts, with yaml/f_NL.yaml?

healpy draws each sky at four times the mask's resolution, and the counts are Poisson. The
truths are drawn from the run's prior, so that an unbiased posterior mean errs by zero on
average, and each interval holds the truth as often as it says.
"""

import logging
import tempfile
from contextlib import chdir
from pathlib import Path

import healpy
import numpy as np
from cobaya.model import get_model
from cobaya.yaml import yaml_dump, yaml_load_file
from scipy.interpolate import RectBivariateSpline

import qg_likelihood as qg
from qg_likelihood._support.text import format_table
from qg_likelihood.cli import main as command

from setups import EXAMPLES, command_line, sized

LIKELIHOOD, NSIDE = "qg_likelihood.QGLikelihood", sized(32, 16)


def counted(c_ell: np.ndarray, selection: np.ndarray, density: float, rng) -> np.ndarray:
    """The contrast of Poisson counts, with `density` per steradian where selection is 1."""
    ell, m = healpy.Alm.getlm(len(c_ell) - 1)
    real, imaginary = rng.standard_normal((2, len(ell)))
    alm = np.where(m, (real + 1j * imaginary) / np.sqrt(2), real) * np.sqrt(c_ell[ell])
    contrast = healpy.ud_grade(healpy.alm2map(alm, 4 * NSIDE), NSIDE)
    counts = rng.poisson(density * healpy.nside2pixarea(NSIDE) * selection * (1 + contrast))
    return (
        counts / np.where(selection > 0, selection, 1) / (counts.sum() / selection.sum())
        - 1
    )


def main() -> None:
    parser = command_line(__doc__)
    parser.add_argument("--selection", type=Path, help="Quaia's, in place of two caps.")
    parser.add_argument("--trials", type=int, default=sized(100, 2))
    args, rng = parser.parse_args(), np.random.default_rng(0)
    height = healpy.pix2vec(NSIDE, np.arange(12 * NSIDE**2))[2]
    selection = 1.0 * (abs(height) > 0.6)
    if args.selection:
        selection = healpy.ud_grade(healpy.read_map(args.selection), NSIDE)
        selection = np.where(selection > 0.5, selection, 0)
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        Path("data").symlink_to(EXAMPLES.parent / "data")
        healpy.write_map("selection.fits", selection, dtype=float)
        recipe = yaml_load_file(str(EXAMPLES / "calibrate_f_NL.yaml"))
        del recipe["field"]["area"]
        recipe["field"] |= {
            "mask": "selection.fits",
            "estimator": "map",
            "pixel_window": True,
        }
        Path("calibrate.yaml").write_text(yaml_dump(recipe))
        run = str(EXAMPLES / "f_NL.yaml")
        command(["calibrate", "calibrate.yaml", "--at", run, "-o", "f_NL.npz"])
        bundle, info = qg.Bundle.load("f_NL.npz"), yaml_load_file(run)
        info["likelihood"][LIKELIHOOD]["data"] = None
        info["likelihood"][LIKELIHOOD]["form"] = "gaussian"
        model = get_model(info | {"debug": logging.ERROR})
    field = bundle.field
    model.add_requirements({"mode_powers": {"field": field}})

    def powers(f_nl: float, bias: float) -> np.ndarray:
        model.logposterior([f_nl, bias])
        return model.provider.get_mode_powers(field)

    bounds = model.prior.bounds()
    axes = [
        np.linspace(*ends, sized(n, 4)) for ends, n in zip(bounds, (11, 6), strict=True)
    ]
    fine = [np.linspace(*ends, 300) for ends in bounds]
    grid = np.array([[powers(f_nl, bias) for bias in axes[1]] for f_nl in axes[0]])
    multipoles = np.arange(8 * NSIDE)
    results: dict[str, list] = {"saddlepoint": [], "gaussian": []}
    for truth in rng.uniform(*bounds.T, (args.trials, 2)):
        c_ell = np.interp(multipoles, field.wavenumbers, powers(*truth), left=0)
        xi = qg.measure_maps(
            field, counted(c_ell, selection, 1 / field.noise_powers[0], rng)
        )
        for form, rows in results.items():
            log_l = qg.XiLikelihood(bundle, form=form, data=xi)(mode_powers=grid)
            values = RectBivariateSpline(*axes, log_l)(*fine)
            marginal = np.exp(values - values.max()).sum(axis=1)
            marginal /= marginal.sum()
            mean = marginal @ fine[0]
            spread = np.sqrt(marginal @ (fine[0] - mean) ** 2)
            rows.append([mean - truth[0], spread, marginal[fine[0] < truth[0]].sum()])
    table = []
    for form, rows in results.items():
        errors, spreads, ranks = np.transpose(rows)
        bias = f"{errors.mean():+.1f} +/- {errors.std() / np.sqrt(len(errors)):.1f}"
        held = (f"{np.mean(abs(2 * ranks - 1) < level):.0%}" for level in (0.683, 0.954))
        table.append([form, bias, f"{errors.std():.1f}", f"{spreads.mean():.1f}", *held])
    print(format_table(["form", "bias of f_NL", "scatter", "sigma", "68%", "95%"], table))


if __name__ == "__main__":
    main()
