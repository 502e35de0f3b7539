"""How often the forms' regions hold the truth, for Gaussian maps under a mask.

The truths are A (ℓ / 30)^n times a fiducial, with A and n from a flat prior. Each survey's
covariance comes from maps at the fiducial. It needs ducc0, and takes some five minutes.
"""

import argparse
from dataclasses import dataclass, replace

import numpy as np

import qg_likelihood as qg
from qg_likelihood._support.text import format_table
from qg_likelihood.diagnostics.coverage import LEVELS
from qg_likelihood.forms import Settings, find_form

from masked_sky import ELL_MAX, MaskedSky

ELL = np.arange(1.0, ELL_MAX + 1)
TAPER = np.exp(-np.minimum((ELL / 90) ** 4, 50))
GALAXIES = 1e-5 * (ELL / 30) ** -1.2 * TAPER
SHEAR = 4e-8 / (1 + (ELL / 35) ** 1.6) * TAPER  # much like the last bin of KiDS-1000
COUNTS, SHAPES = {"spin": 0, "noise": 1e-6}, {"spin": 2, "n_eff": 1.311, "sigma_e": 0.27}
PRIOR = np.array([[0.3, 2.5], [-0.8, 0.8]])
FORMS = "gaussian", "gaussian_at_theta", "tilted"


@dataclass(frozen=True)
class Survey:
    area: float
    edges: tuple[float, float, int]
    tracers: tuple[dict, ...]
    columns: tuple[np.ndarray, ...]
    holes: int = 0

    def calibrate(self, **rest) -> qg.Bundle:
        edges = dict(zip(("min", "max", "count"), self.edges, strict=True))
        field = {"area": self.area, "unit": "deg", "edges": edges, "tracers": self.tracers}
        table = {
            "model": "table",
            "file": np.column_stack([ELL, *self.columns]),
            "pivot": 30,
        }
        return qg.calibrate(
            {"field": {"kind": "angular", **field}, "spectrum": table, **rest}
        )

    def spectra(self, A: float, n: float) -> np.ndarray:
        size = len(self.tracers)
        spectra, (a, b) = np.zeros((ELL_MAX + 1, size, size)), np.triu_indices(size)
        spectra[1:, a, b] = spectra[1:, b, a] = (A * (ELL / 30) ** n * self.columns).T
        return spectra


SURVEYS = {
    "xi+-, 1000 deg2": Survey(1000, (1, 10, 5), (SHAPES,), (SHEAR,)),
    "w, 1000 deg2": Survey(1000, (1, 15, 7), (COUNTS,), (GALAXIES,)),
    "w, 5000 deg2": Survey(5000, (2, 40, 8), (COUNTS,), (GALAXIES,)),
    "xi+-, gamma_t and w, with holes": Survey(
        2000,
        (1, 10, 5),
        (SHAPES, COUNTS),
        (SHEAR, 0.6 * np.sqrt(SHEAR * GALAXIES), GALAXIES),
        holes=12,
    ),
}


def simulate(survey: Survey, mocks: int, trials: int, rng: np.random.Generator):
    """The mask's area, ξ at the fiducial, the truths, and ξ at each."""
    sky = MaskedSky(survey.calibrate().field, survey.area, survey.holes)
    truths = rng.uniform(*PRIOR.T, (trials, 2))
    points = np.vstack([np.tile([1.0, 0.0], (mocks, 1)), truths])
    xi = np.array([sky.measure(survey.spectra(*p), rng) for p in points]) - sky.noise_mean()
    return sky.area, xi[:mocks], truths, xi[mocks:]


def prior_grid() -> np.ndarray:
    """The centres of equal cells."""
    axes = [
        low + (high - low) * (np.arange(n) + 0.5) / n
        for (low, high), n in zip(PRIOR, (88, 40), strict=True)
    ]
    return np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)


def posteriors(loglike, truths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each truth's credible level, and log posterior. `loglike` is as `given_trials`."""
    trials = np.arange(len(truths))
    blocks = np.array_split(trials, len(trials) // 20)
    at_truth = np.concatenate([loglike(truths[b])(b).diagonal() for b in blocks])
    on_grid = loglike(prior_grid())(trials) - at_truth[:, None]
    top = on_grid.max(axis=1)
    weights = np.exp(on_grid - top[:, None])
    level = (weights * (on_grid > 0)).sum(axis=1) / weights.sum(axis=1)
    return level, -top - np.log(weights.mean(axis=1))


def of_form(name: str, bundle: qg.Bundle, xi: np.ndarray):
    """The form's likelihood of these measurements, as `posteriors` takes it."""
    form = find_form(name, bundle)(bundle, bundle.field, Settings())
    model, given = qg.XiModel(bundle.field, "table"), form.given_trials(xi)
    return lambda points: given(model.xi(A=points[:, 0], n=points[:, 1]))


def rates(level: np.ndarray) -> str:
    return ", ".join(f"{100 * np.mean(level < limit):.1f}" for limit in LEVELS.values())


def full_sky(trials: int, rng: np.random.Generator) -> list[list[str]]:
    """As many bins as multipoles, so that ξ holds all that the sky does."""
    rows = []
    for count in 8, 24:
        ell, dof = ELL[:count], 2 * ELL[:count] + 1
        edges = np.linspace(0, 180, count + 2)[:-1]  # the others determine a last bin
        field = {"kind": "angular", "area": 41252.96, "unit": "deg", "edges": edges}
        table = {"file": np.column_stack([ell, GALAXIES[:count]]), "pivot": 5}
        bundle = qg.calibrate({"field": field | {"ell_max": count}, "spectrum": table})

        def spectra(points, ell=ell):
            return points[:, :1] * (ell / 5) ** points[:, 1:] * GALAXIES[: len(ell)]

        truths = rng.uniform(*PRIOR.T, (trials, 2))
        measured = spectra(truths) * rng.chisquare(dof, (trials, count)) / dof

        def exact(points, measured=measured, dof=dof):
            c = spectra(points)
            return lambda rows: (
                -0.5 * ((measured[rows] * dof) @ (1 / c.T) + np.log(c) @ dof)
            )

        level, best = posteriors(exact, truths)
        rows.append([f"{count} multipoles, exact", rates(level), ""])
        for form in "gaussian", "tilted":
            loglike = of_form(form, bundle, bundle.field.expected_xi(measured))
            level, log_posterior = posteriors(loglike, truths)
            rows.append(
                [
                    f"{count} multipoles, {form}",
                    rates(level),
                    f"{np.mean(best - log_posterior):.3f}",
                ]
            )
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mocks", type=int, default=3000)
    parser.add_argument("--trials", type=int, default=2500)
    args, rows = parser.parse_args(), []
    for seed, (name, survey) in enumerate(SURVEYS.items()):
        rng = np.random.default_rng(seed)
        area, mocks, truths, xi = simulate(survey, args.mocks, args.trials, rng)
        bundle = replace(survey, area=area).calibrate(covariance={"mocks": mocks})
        offset = np.abs(mocks.mean(axis=0) - bundle.xi_mean) / mocks.std(axis=0)
        levels = (posteriors(of_form(form, bundle, xi), truths)[0] for form in FORMS)
        rows.append([name, f"{offset.max():.2f}", *map(rates, levels)])
    print(format_table(["", "maps' mean is off by (sigma)", *FORMS], rows))
    rows = full_sky(args.trials, np.random.default_rng(0))
    print(format_table(["Full sky", "rates", "loss"], rows))


if __name__ == "__main__":
    main()
