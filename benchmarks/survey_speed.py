"""The cost of a binned field, in CPU time, beside Cobaya's empty step."""

import logging
import resource
import statistics
import tempfile
import time
from contextlib import chdir
from pathlib import Path
from typing import Any

import numpy as np
from cobaya.model import get_model
from speed import EmptyLikelihood, EmptyTheory

import qg_likelihood as qg
from qg_likelihood._support.text import format_table

from setups import EXAMPLES


def step_beside_empty(
    options: dict[str, Any], amplitude: float, tilt: float, count: int = 40
) -> tuple[float, float]:
    """Seconds for a step within this range of the fiducial table, and for an empty one."""

    def flat(middle: float, half: float) -> dict[str, Any]:
        return {"prior": {"min": middle - half, "max": middle + half}}

    ours = {
        "theory": {"qg_likelihood.XiTheory": {"spectrum": "table"}},
        "likelihood": {"qg_likelihood.QGLikelihood": options},
        "params": {"A": flat(1, amplitude), "n": flat(0, tilt)},
    }
    empty = {
        "theory": {"empty": {"external": EmptyTheory}},
        "likelihood": {"nothing": {"external": EmptyLikelihood}},
        "params": {"A": flat(1, 0.5), "k0": flat(1, 0.5)},
    }
    models = [get_model(info | {"debug": logging.ERROR}) for info in (ours, empty)]
    rng, times = np.random.default_rng(0), [[], []]
    for _ in range(7):  # the two take turns, so that drift affects both alike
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
    edges = {"min": 2.5, "max": 250, "count": 29}
    table = np.column_stack([ell, np.outer(shape, matrix[np.triu_indices(10)])])
    return {
        "field": {"kind": "angular", "area": 5000, "edges": edges, "tracers": tracers},
        "spectrum": {"model": "table", "file": table, "pivot": 300},
    }


def row(name: str, source: Any, folder: Path, **steps: Any) -> list[str]:
    start = time.process_time()
    bundle = qg.calibrate(source)
    bundle.summary()
    calibrated = time.process_time() - start
    bundle.save(path := folder / "bundle.npz", overwrite=True)
    np.save(data := folder / "xi.npy", bundle.simulate({}, np.random.default_rng(0))[0])
    size, start = bundle.field.size, time.process_time()
    del bundle
    qg.XiLikelihood(path, form="tilted", data=data)
    started = time.process_time() - start
    ours, empty = step_beside_empty(
        {"bundle": str(path), "form": "tilted", "data": str(data)}, **steps
    )
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    costs = f"{calibrated:.1f} s", f"{started:.1f} s", f"{1e3 * ours:.3g} ms"
    return [name, str(size), *costs, f"{ours / empty:.0f}", f"{memory:.2f} GB"]


def main() -> None:
    with tempfile.TemporaryDirectory() as name, chdir(EXAMPLES.parent):
        rows = [
            row(
                "w(theta) example",
                EXAMPLES / "calibrate_wtheta.yaml",
                Path(name),
                amplitude=0.7,
                tilt=0.8,
            ),
            row(
                "10 tracers", large_survey(), Path(name), amplitude=0.1, tilt=0.05, count=4
            ),
        ]
    header = ["tilted", "bins", "calibrate", "start", "step", "empty steps", "peak memory"]
    print(format_table(header, rows))


if __name__ == "__main__":
    main()
