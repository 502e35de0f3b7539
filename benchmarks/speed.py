"""The cost of each task beside its baseline, and how it grows with the problem."""

import itertools
import json
import logging
import platform
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import scipy
from cobaya.likelihood import Likelihood
from cobaya.model import get_model
from cobaya.theory import Theory
from scipy.stats import qmc
from statsmodels.tsa.stattools import levinson_durbin

import qg_likelihood as qg
from qg_likelihood._support.text import format_table
from qg_likelihood._support.threads import thread_count

from setups import EXAMPLES, Setup, command_line, lya_input, lya_survey, sized, toy

LARGE = Setup(*sized((1024, 256), (128, 32)), "gaussian", "k0", 16.0, (12.0, 20.0))
REALISATIONS = sized(400_000, 2000)
REPEATS = sized(3, 1)  # of what takes seconds
Work = tuple[Callable[[], Any], int]  # a function, and the units of work in one call


class EmptyTheory(Theory):
    def get_requirements(self):
        return {"A": None, "k0": None}

    def get_xi(self):
        return None


class EmptyLikelihood(Likelihood):
    def get_requirements(self):
        return {"xi": None}

    def logp(self, **params):
        return 0.0


def medians(*works: Work, rounds: int = 15) -> list[float]:
    """Median seconds per unit. The works take turns, so that drift affects all alike."""
    times: list[list[float]] = [[] for _ in works]
    for _ in range(sized(rounds, 1) + 1):
        for (function, units), record in zip(works, times, strict=True):
            start = time.process_time()
            function()
            record.append((time.process_time() - start) / units)
    return [statistics.median(record[1:]) for record in times]  # the first warms up


def each(function: Callable[[Any], Any], items: np.ndarray) -> Work:
    def loop() -> None:
        for item in items:
            function(item)

    return loop, len(items)


def steps(info: dict[str, Any], count: int = 500) -> Work:
    """Calls to ``model.logposterior``, each at a new point from the prior."""
    model = get_model(info | {"debug": logging.ERROR})
    points = model.prior.sample(sized(count, 5), random_state=np.random.default_rng(0))
    return each(model.logposterior, points)


def duration(seconds: float) -> str:
    for unit, size in ("s", 1), ("ms", 1e-3):
        if seconds >= size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds * 1e6:.3g} us"


def cost_row(name: str, ours: float, baseline: float) -> list[str]:
    return [name, duration(ours), duration(baseline), f"{ours / baseline:.2f}x"]


def gain_row(name: str, ours: float, baseline: float) -> list[str]:
    return [name, duration(ours), duration(baseline), f"{baseline / ours:.0f}x faster"]


def plain_row(name: str, value: float, show: Callable = duration) -> list[str]:
    return [name, show(value), "", ""]


def megabytes(size: float) -> str:
    return f"{size / 1e6:.4g} MB"


def cobaya_rows(folder: Path) -> list[list[str]]:
    data = folder / "xi.npy"
    np.save(data, qg.XiModel(qg.Bundle.load("toy").field).simulate(0, A=1.2, k0=0.9))

    def toy_steps(form: str, n_lags: int = 32, **options: str) -> Work:
        return steps(toy(n_lags).cobaya_input(folder, data=str(data), form=form, **options))

    empty = toy().cobaya_input(folder) | {
        "theory": {"empty": EmptyTheory},
        "likelihood": {"nothing": EmptyLikelihood},
    }
    floor, quasi, gaussian, ranged, tilted, *saddle = medians(
        steps(empty),
        toy_steps("quasi_gaussian"),
        toy_steps("gaussian"),
        toy_steps("quasi_gaussian", bundle=str(EXAMPLES.parent / "data" / "toy_range.npz")),
        toy_steps("tilted", 16),
        toy_steps("saddlepoint", 16),
        toy_steps("saddlepoint", 30),
        rounds=31,
    )
    return [
        cost_row("step / empty Cobaya model", quasi, floor),
        cost_row("step / gaussian form", quasi, gaussian),
        cost_row("step with a range / empty", ranged, floor),
        cost_row("tilted step, 16 lags / empty", tilted, floor),
        plain_row("saddlepoint step, 16 lags", saddle[0]),
        plain_row("saddlepoint step, 30 lags", saddle[1]),
    ]


def field_rows(folder: Path) -> list[list[str]]:
    rows, path = [], folder / "field.npz"
    for copies in 1, sized(500, 2):
        count = 26 if copies == 1 else 4 * copies
        (step,) = medians(steps(lya_survey(path, copies), 200))
        rows.append(plain_row(f"step, {count} Lyman-alpha sightlines", step))
    survey = lya_input()
    inputs = survey, survey | {"range": None}
    times = [[calibrate_alone(one, path)[0] for one in inputs] for _ in range(REPEATS)]
    rows.append(cost_row("26 sightlines: a range / one fiducial", *np.median(times, 0)))
    for n_grid, dims in sized([(256, 2), (64, 3)], [(32, 2)]):
        field = {
            "kind": "periodic",
            "n_grid": n_grid,
            "length": n_grid * 100 / 64,
            "dims": dims,
        }
        seconds, _ = calibrate_alone(toy(16).calibration_input(field=field), path)
        data = folder / "field.npy"
        np.save(data, qg.XiModel(qg.Bundle.load(path).field).simulate(0, A=1, k0=1))
        (step,) = medians(
            steps(toy(16).cobaya_input(folder, bundle=str(path), data=str(data)))
        )
        rows.append(plain_row(f"{n_grid}^{dims} points: calibrate", seconds))
        rows.append(plain_row("  step", step))
    return rows


def python_rows() -> list[list[str]]:
    bundle, rng = qg.Bundle.load("toy"), np.random.default_rng(0)
    field, powers = bundle.field, bundle.mode_powers
    xi = field.simulate(np.tile(powers, (sized(200_000, 200), 1)), rng)
    batch, single, reference = medians(
        (lambda: qg.xi_to_y(xi), len(xi)),
        each(qg.xi_to_y, xi[:2000]),
        each(lambda row: levinson_durbin(row, nlags=31, isacov=True), xi[:200]),
    )

    def simulate() -> np.ndarray:
        sobol = qmc.Sobol(len(powers), rng=0)
        sobol.random(1)  # SciPy warns if the first draw is not a power of two
        return -np.log(sobol.random(REALISATIONS)) @ field.modes.covariance_root(powers)

    calibrate, draw = medians(
        (lambda: qg.calibrate(toy().calibration_input()), 1), (simulate, 1)
    )
    like = qg.XiLikelihood(bundle, data=xi[0])
    count = sized(10_000, 100)
    theories = qg.XiModel(field).xi(
        A=rng.uniform(0.3, 3, count), k0=rng.uniform(0.6, 1.5, count)
    )
    together, looped = medians((lambda: like(theories), count), each(like, theories))
    return [
        gain_row(f"xi_to_y, {len(xi)} vectors / statsmodels", batch, reference),
        gain_row("xi_to_y, one vector / statsmodels", single, reference),
        cost_row("calibrate / drawing xi", calibrate, draw),
        gain_row(f"likelihood, {count} vectors / loop", together, looped),
    ]


def calibrate_alone(recipe: dict[str, Any], path: Path) -> tuple[float, float]:
    """Seconds and peak bytes of a calibration, in a process of its own."""
    script = """
import json, sys, time
import scipy.stats
from qg_likelihood import calibrate
start = time.process_time()
calibrate(json.loads(sys.argv[1])).save(sys.argv[2], overwrite=True)
seconds = time.process_time() - start
# Linux only. ru_maxrss would include the memory of the parent process.
print(seconds, open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""
    command = [sys.executable, "-c", script, json.dumps(recipe), str(path)]
    seconds, kibibytes = map(float, subprocess.check_output(command).split())
    return seconds, 1024 * kibibytes


def growth_rows(folder: Path) -> list[list[str]]:
    path = folder / "growth.npz"
    runs = [
        calibrate_alone(toy().calibration_input(realisations=count), path)
        for _, count in itertools.product(range(REPEATS), (REALISATIONS, 10 * REALISATIONS))
    ]
    (base, _), (tenfold, peak) = np.median(np.reshape(runs, (REPEATS, 2, 2)), axis=0)
    seconds, large_peak = calibrate_alone(LARGE.calibration_input(), path)
    data = folder / "large.npy"
    np.save(data, qg.XiModel(qg.Bundle.load(path).field).simulate(0, A=1, k0=16))
    info = LARGE.cobaya_input(folder, bundle=str(path), data=str(data))
    (step,) = medians(steps(info, 200))
    return [
        cost_row(f"calibrate, {10 * REALISATIONS} / {REALISATIONS}", tenfold, base),
        plain_row("  peak memory", peak, megabytes),
        plain_row(f"{LARGE.n_grid} points, {LARGE.n_lags} lags: calibrate", seconds),
        plain_row("  peak memory", large_peak, megabytes),
        plain_row("  bundle", path.stat().st_size, megabytes),
        plain_row("  step", step),
    ]


if __name__ == "__main__":
    command_line(__doc__).parse_args()
    print(
        f"{platform.machine()}, {thread_count()} threads, Python "
        f"{platform.python_version()}, NumPy {np.__version__}, SciPy {scipy.__version__}\n"
    )
    with tempfile.TemporaryDirectory() as scratch:
        rows = [*cobaya_rows(Path(scratch)), *python_rows(), *growth_rows(Path(scratch))]
        rows += field_rows(Path(scratch))
    print(format_table(["", "median", "baseline", "ratio"], rows))
