"""The cost of a binned field, in CPU time, beside Cobaya's empty step."""

import logging
import multiprocessing
import statistics
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import chdir
from pathlib import Path
from typing import Any

import healpy
import numpy as np
from cobaya.model import get_model
from speed import EmptyLikelihood, EmptyTheory

import qg_likelihood as qg
from qg_likelihood._support.text import format_table

from masked_sky import cap, patch
from planck import planck_input
from setups import EXAMPLES, TINY, command_line, sized


def step_beside_empty(
    options: dict[str, Any],
    amplitude: float,
    slope: float,
    count: int = 40,
    xi_only: bool = False,
) -> tuple[float, float]:
    """Seconds for a step within this range of the fiducial table, and for an empty one."""

    def flat(middle: float, half: float) -> dict[str, Any]:
        return {"prior": {"min": middle - half, "max": middle + half}}

    ours = {
        "theory": {"qg_likelihood.XiTheory": {"spectrum": "table"}},
        "likelihood": {"qg_likelihood.QGLikelihood": options},
        "params": {"A": flat(1, amplitude), "n": flat(0, slope)},
    }
    if xi_only:
        ours["likelihood"]["qg_likelihood.QGLikelihood"] = options | {"form": "tilted"}
    empty = {
        "theory": {"empty": {"external": EmptyTheory}},
        "likelihood": {"nothing": {"external": EmptyLikelihood}},
        "params": {"A": flat(1, 0.5), "k0": flat(1, 0.5)},
    }
    models = [get_model(info | {"debug": logging.ERROR}) for info in (ours, empty)]
    rng, times = np.random.default_rng(0), [[], []]
    for _ in range(sized(7, 1)):  # the two take turns, so that drift affects both alike
        for model, steps, record in zip(models, (count, 1000), times, strict=True):
            points, start = model.prior.sample(steps, random_state=rng), time.process_time()
            for point in points:
                model.logposterior(point)
            record.append((time.process_time() - start) / steps)
    return statistics.median(times[0]), statistics.median(times[1])


def large_survey() -> dict[str, Any]:
    """Five samples of sources and five of lenses: 70 statistics and pairs, in 29 bins."""
    ell, depth = np.geomspace(1, 1e5, 40), np.arange(5)
    shape = 1 / (1 + (ell / 30) ** 1.3)
    sigma = np.append(1e-4 * (1 + depth / 4), 4e-3 / (1 + depth / 4))
    near = 0.7 ** np.abs(np.subtract.outer(depth, depth))
    matrix = np.kron([[1, 0.4], [0.4, 1]], near) * np.outer(sigma, sigma)
    tracers = [{"spin": 2, "n_eff": 2, "sigma_e": 0.26}] * 5 + [{"spin": 0, "n_eff": 1}] * 5
    edges = {"min": 2.5, "max": 250, "count": sized(29, 2)}
    table = np.column_stack([ell, np.outer(shape, matrix[np.triu_indices(10)])])
    return {
        "field": {"kind": "angular", "area": 5000, "edges": edges, "tracers": tracers},
        "spectrum": {"model": "table", "file": table, "pivot": 300},
    }


def fine_mask() -> dict[str, Any]:
    """Counts and shear on 5000 deg², with ten thousand holes of a few arcmin."""
    nside = sized(1024, 32)
    mask, rng = patch(5000, nside, holes=30), np.random.default_rng(0)
    for centre in rng.choice(np.flatnonzero(mask), sized(10_000, 10)):
        mask[healpy.query_disc(nside, healpy.pix2vec(nside, centre), 1.5e-3)] = 0
    tracers = [{"spin": 2, "n_eff": 2, "sigma_e": 0.26}, {"spin": 0, "n_eff": 1}]
    ell = np.geomspace(1, 1e5, 40)
    table = np.column_stack(
        [ell, np.outer(1 / (1 + (ell / 30) ** 1.3), [1e-8, 1.6e-7, 1.6e-5])]
    )
    kept = sized(slice(None), slice(1, None))  # a tiny run has the counts alone
    field = {"kind": "angular", "mask": mask, "remove": "mean", "tracers": tracers[kept]}
    field["edges"] = {"min": 5, "max": 900, "count": sized(15, 2)}
    return {"field": field, "spectrum": {"file": table[:, [0, 3]] if TINY else table}}


def two_tracers() -> dict[str, Any]:
    """Temperature and counts at nside 64, each with its own mask, removal and noise."""
    nside, ell = sized(64, 8), np.arange(1.0, 300)
    x, _, z = healpy.pix2vec(nside, np.arange(12 * nside**2))
    cmb = {"mask": 1.0 * (np.abs(z) > 0.3), "remove": "dipole", "beam": 2.0}
    cmb["pixel_variance"] = 4 + 8 * x**2
    counts = {"mask": cap(nside, 55, 0, 50), "remove": "mean", "noise": 2e-6}
    counts["templates"] = [x * z, np.exp(-5 * z)]
    own = 6e3 / (ell * (ell + 1)), 1e-4 * (ell / 10) ** -1.2
    table = np.column_stack([ell, own[0], np.sqrt(own[0] * own[1]) / (3 + ell / 5), own[1]])
    field = {"kind": "angular", "estimator": "map", "unit": "deg", "pixel_window": True}
    field |= {"edges": [4, 7, 12, 20, 35, 60][sized(0, 2) :], "tracers": [cmb, counts]}
    return {"field": field, "spectrum": {"file": table}}


def fine_bins(folder: Path) -> dict[str, Any]:
    """Planck's mask at nside 32, in 42 bins."""
    mask = healpy.ud_grade(healpy.read_map(folder / "mask_128.fits", dtype=float), 32) > 0.9
    given = planck_input(folder, 32, 1.0 * mask)
    given["field"] |= {"edges": np.linspace(4.5, 172.5, 43), "beam": 5.33}
    return given


def row(name: str, source: Any, given: dict[str, Any], steps: dict[str, Any]) -> list[str]:
    """`given` are the likelihood's options. Without data, they are drawn from the model."""
    logging.disable(logging.WARNING)
    source, start = source() if callable(source) else source, time.process_time()
    with chdir(EXAMPLES.parent):
        bundle = qg.calibrate(source)
    bundle.summary()
    calibrated = time.process_time() - start
    with tempfile.TemporaryDirectory() as folder:
        bundle.save(path := f"{folder}/bundle.npz")
        np.save(
            data := f"{folder}/xi.npy",
            bundle.field.simulate(bundle.mode_powers, np.random.default_rng(0)),
        )
        options, start = {"bundle": path, "data": data} | given, time.process_time()
        del bundle
        size = qg.XiLikelihood(**options).field.size
        started = time.process_time() - start
        ours, empty = step_beside_empty(options, **steps)
    status = Path("/proc/self/status").read_text()
    memory = int(status.partition("VmHWM:")[2].split()[0]) / 2**20
    costs = f"{calibrated:.1f} s", f"{started:.2f} s", f"{1e3 * ours:.3g} ms"
    return [name, str(size), *costs, f"{ours / empty:.0f}", f"{memory:.2f} GB"]


def main() -> None:
    parser = command_line(__doc__)
    parser.add_argument("--data", type=Path, help="A folder with planck/ and kids1000/.")
    parser.add_argument("--only", type=int, nargs="+", help="These rows, from 0.")
    args = parser.parse_args()
    data, narrow = args.data, {"amplitude": 0.1, "slope": 0.05, "count": 4}
    cases = [
        (
            "w(theta) example",
            EXAMPLES / "calibrate_wtheta.yaml",
            {},
            {"amplitude": 0.7, "slope": 0.8},
        ),
        ("two tracers at nside 64", two_tracers, {}, narrow),
        ("a mask at nside 1024", fine_mask, {}, narrow),
        ("10 tracers", large_survey, {}, narrow),
    ]
    if data:
        planck, kids = data.resolve() / "planck", data.resolve() / "kids1000"
        field = {
            "kind": "angular",
            "area": 777.4,
            "edges": {"min": 0.5, "max": 300, "count": 9},
        }
        survey = {
            "field": field,
            "spectrum": {"file": kids / "cl.txt"},
            "covariance": kids / "xipm.fits",
        }
        cut = {"data": str(kids / "xipm.fits"), "cuts": {"statistic": "xi_minus", "min": 4}}
        measured = {"data": np.loadtxt(planck / "reference.txt")[:, 2].tolist()}
        cases[:0] = [
            (
                "Planck",
                planck_input(planck, 16),
                measured,
                {"amplitude": 0.6, "slope": 0.01},
            ),
            ("KiDS-1000", survey, cut, {"amplitude": 0.25, "slope": 0.01, "count": 10}),
            (
                "KiDS-1000, xi alone",
                survey,
                cut,
                {"amplitude": 0.25, "slope": 0.01, "count": 10, "xi_only": True},
            ),
            ("Planck, 42 bins", fine_bins(planck), {}, narrow),
        ]
    else:
        print("Without --data, Planck and KiDS-1000 are left out.")
    cases = [cases[number] for number in args.only or range(len(cases))]
    # A process for each row, so that the peak memory is its own.
    with ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn"), max_tasks_per_child=1
    ) as pool:
        rows = list(pool.map(row, *zip(*cases, strict=True)))
    header = [
        "saddlepoint",
        "bins",
        "calibrate",
        "start",
        "step",
        "empty steps",
        "peak memory",
    ]
    print(format_table(header, rows))


if __name__ == "__main__":
    main()
