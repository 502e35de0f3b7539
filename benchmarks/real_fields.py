"""Coverage beyond the paper's field: sightlines, boxes, and bundles from mocks."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from cobaya.theory import Theory

import qg_likelihood as qg
from qg_likelihood import methods
from qg_likelihood._support.text import format_table
from qg_likelihood.diagnostics.coverage import measure_coverage, summarise
from qg_likelihood.diagnostics.run import Run

from setups import lya_survey, toy

TRIALS, N_LAGS, SPACING = 4000, 16, 100 / 64
MOCK_SETS, TRIALS_A_SET = 10, 1000
LINE = methods.periodic_field(64, 100.0, N_LAGS)


class GaussianLine(Theory):
    """The toy field, as a user's own theory."""

    model = qg.XiModel(LINE)

    def get_requirements(self):
        return {"A": None, "k0": None}

    def get_xi(self, field):
        return self.mean(self.model.mode_powers(**self.current_state["params"]))

    def simulate_xi(self, field, rng):
        return self.draw(self.model.mode_powers(**self.current_state["params"]), 1, rng)[0]

    mean = staticmethod(LINE.expected_xi)

    @staticmethod
    def draw(powers, count, rng):
        return methods.simulate_xi(LINE, powers, count, rng=rng, sampling="random")


class LognormalLine(GaussianLine):
    """exp(g - σ²/2) - 1, where g is the toy field."""

    @staticmethod
    def mean(powers):
        return np.expm1(LINE.expected_xi(powers))

    @staticmethod
    def draw(powers, count, rng):
        g = methods.simulate_field(LINE, powers, count, rng=rng)
        return methods.estimate_xi(np.expm1(g - LINE.expected_xi(powers)[0] / 2), N_LAGS)


def rates(
    info: dict[str, Any], form: str, trials: int, seed: int, **options: Any
) -> np.ndarray:
    like = info["likelihood"]["qg_likelihood.QGLikelihood"] | options
    run = Run(info | {"likelihood": {"qg_likelihood.QGLikelihood": like}})
    results = measure_coverage(run, [form], trials=trials, seed=seed, max_points=2**14)
    entry = summarise(results, run.names)[form]
    return 100 * np.array([entry[f"coverage_{level}"]["value"] for level in ("68", "95")])


def three_forms(info: dict[str, Any], trials: int = TRIALS, seed: int = 1) -> np.ndarray:
    quasi = "quasi_gaussian_conditional"
    by_xi0 = rates(info, quasi, trials, seed, scale_by="xi0")
    return np.array(
        [rates(info, quasi, trials, seed), by_xi0, rates(info, "gaussian", trials, seed)]
    )


def report(name: str, figures: np.ndarray) -> list[str]:
    row = [name, *(f"{inner:.1f}, {outer:.1f}" for inner, outer in figures)]
    print(*row, sep=" | ", flush=True)
    return row


def sightlines(count: int, noise: float) -> dict[str, Any]:
    """64 pixels each, 8 of them masked, with a noise that varies by half either way."""
    rng = np.random.default_rng(0)
    lines = [
        {
            "n_pixels": 64,
            "masked": rng.choice(64, 8, replace=False),
            "noise": noise * rng.uniform(0.5, 1.5, 64),
        }
        for _ in range(count)
    ]
    return {"kind": "sightlines", "spacing": SPACING, "sightlines": lines}


def box(n_grid: int, dims: int) -> dict[str, Any]:
    return {"kind": "periodic", "n_grid": n_grid, "length": n_grid * SPACING, "dims": dims}


def simulated_rows(path: Path) -> list[list[str]]:
    rows, plain = [], toy(N_LAGS)
    wide = plain._replace(spectrum="power_law", shape="n", fiducial=-1.0, prior=(-2.0, 0.0))
    for name, field, setup in (
        ("2 sightlines, noise 0.2", sightlines(2, 0.2), plain),
        ("10 sightlines, noise 0.2", sightlines(10, 0.2), plain),
        ("10 sightlines, noise 0.5", sightlines(10, 0.5), plain),
        ("4 sightlines, noise 0.5, n in [-2, 0]", sightlines(4, 0.5), wide),
        ("2-D, 32 points a side", box(32, 2), plain),
        ("3-D, 16 points a side, 8 lags", box(16, 3), toy(8)),
    ):
        qg.calibrate(setup.calibration_input(field=field)).save(path, overwrite=True)
        rows.append(
            report(name, three_forms(setup.cobaya_input(path.parent, bundle=str(path))))
        )
    return [*rows, report("The example Lyman-alpha survey", three_forms(lya_survey(path)))]


def mock_rows(path: Path) -> list[list[str]]:
    rows, powers = [], GaussianLine.model.mode_powers(A=1, k0=1)
    narrow = {"A": {"prior": {"min": 0.7, "max": 1.4}}}
    for name, theory, prior in (
        ("500 mocks of the toy", GaussianLine, {}),
        ("500 lognormal mocks", LognormalLine, {}),
        ("500 lognormal mocks, A in [0.7, 1.4]", LognormalLine, narrow),
    ):
        info = toy().cobaya_input(path.parent, bundle=str(path)) | {
            "theory": {"own": theory}
        }
        info["params"] |= prior
        figures = []
        for seed in range(MOCK_SETS):
            mocks = theory.draw(powers, 500, np.random.default_rng(100 + seed))
            qg.calibrate_mocks(mocks, spacing=SPACING).save(path, overwrite=True)
            figures.append(three_forms(info, TRIALS_A_SET, seed))
        for label, pick in ("mean", np.mean), ("lowest", np.min), ("highest", np.max):
            rows.append(
                report(f"{name}: {label} of {MOCK_SETS} sets", pick(figures, axis=0))
            )
    return rows


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        bundle = Path(scratch) / "bundle.npz"
        table = [*simulated_rows(bundle), *mock_rows(bundle)]
    print("\nHow often the 68.3% and 95.4% regions hold the truth")
    print(format_table(["", "quasi-Gaussian", "with scale_by: xi0", "Gaussian"], table))
