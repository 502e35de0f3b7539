"""The coverage of every form, on the toy model and on other fields."""

import tempfile
import time
from pathlib import Path

from qg_likelihood._support.text import format_table
from qg_likelihood.diagnostics.coverage import VARIANTS, measure_coverage, summarise
from qg_likelihood.diagnostics.run import Run

from setups import Setup, toy

TRIALS = 2000
OTHER_FIELDS = (
    toy()._replace(prior=(0.5, 2.0)),
    Setup(32, 15, "gaussian", "k0", 0.8, (0.55, 1.1)),
    Setup(128, 24, "gaussian", "k0", 2.0, (1.4, 2.8)),
    Setup(128, 16, "exponential", "r0", 2.0, (1.0, 4.0)),
    Setup(128, 16, "power_law", "n", -1.0, (-1.2, -0.8)),
    Setup(128, 16, "power_law", "n", -1.0, (-1.5, -0.5)),
    Setup(128, 16, "power_law", "n", -1.0, (-2.0, 0.0)),
)


def measure(setup: Setup, forms: list[str], folder: Path) -> None:
    run, start = Run(setup.cobaya_input(folder)), time.perf_counter()
    results = measure_coverage(run, forms, trials=TRIALS, seed=1, max_points=2**15)
    rows = [
        [
            label + "*" * entry["too_coarse"],
            f"{entry['coverage_68']['value']:.1%}",
            f"{entry['coverage_95']['value']:.1%}",
            f"{entry['loss']['value']:.3f} +/- {entry['loss']['error']:.3f}",
        ]
        for label, entry in summarise(results, run.names).items()
    ]
    print(f"\n{setup}: {TRIALS} trials in {time.perf_counter() - start:.0f} s")
    print(format_table(["", "68.3%", "95.4%", "loss"], rows), flush=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        for n_lags in 8, 16, 31:
            measure(toy(n_lags), list(VARIANTS), Path(scratch))
        for other in OTHER_FIELDS:
            measure(other, ["quasi_gaussian_conditional"], Path(scratch))
        measure(OTHER_FIELDS[-1], ["saddlepoint"], Path(scratch))
