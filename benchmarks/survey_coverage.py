"""How often the forms' regions hold the truth, for Gaussian maps under a mask.

The surveys, their maps and their ξ are those of `masked_sky`. It takes about an hour.
"""

import zlib
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.polynomial import chebyshev

import qg_likelihood as qg
from qg_likelihood._support.text import format_table
from qg_likelihood.diagnostics.coverage import LEVELS
from qg_likelihood.forms import Settings, find_form
from qg_likelihood.maths import saddlepoint

from masked_sky import ELL, GALAXIES, Survey, surveys
from setups import command_line, sized

#: From rows of (A, n), to log L[trial, row].
Likelihood = Callable[[np.ndarray], np.ndarray]
_OBSERVED: dict[tuple, tuple] = {}


def grid(*axes: np.ndarray) -> np.ndarray:
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 2)


def interpolation(loglike: Likelihood, survey: Survey) -> tuple[np.ndarray, Callable]:
    """Each trial's coefficients, and the function from points to their terms.

    They are fitted with a weight that falls far below the peak, where log L is least like a
    polynomial and does not matter.
    """
    low, high = np.transpose([np.log(survey.prior[0]), survey.prior[1]])
    counts = sized(survey.nodes, (3, 3))

    def terms(points: np.ndarray) -> np.ndarray:
        x = np.column_stack([np.log(points[:, 0]), points[:, 1]])
        x = (2 * x - low - high) / (high - low)
        kept = np.add.outer(*(np.arange(n) / (n - 1) for n in counts)).ravel() < 1.01
        return chebyshev.chebvander2d(*x.T, np.subtract(counts, 1))[:, kept]

    nodes = low + (high - low) * (1 + grid(*map(chebyshev.chebpts1, counts))) / 2
    nodes[:, 0] = np.exp(nodes[:, 0])
    values = loglike(nodes)
    weights = (30 + values.max(axis=1, keepdims=True) - values) ** -2
    fits = np.linalg.pinv(weights[..., None] * terms(nodes)) @ (weights * values)[..., None]
    return fits[..., 0], terms


def posteriors(
    loglike: Likelihood, survey: Survey, truths: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each truth's credible level, and its log posterior."""
    coefficients, terms = interpolation(loglike, survey)
    cells = grid(
        *(
            low + (high - low) * (np.arange(n) + 0.5) / n
            for (low, high), n in zip(survey.prior, (150, 100), strict=True)
        )
    )
    on_grid = coefficients @ terms(cells).T
    on_grid -= np.sum(coefficients * terms(truths), axis=1, keepdims=True)
    top = on_grid.max(axis=1)
    weights = np.exp(on_grid - top[:, None])
    level = (weights * (on_grid > 0)).sum(axis=1) / weights.sum(axis=1)
    return level, -top - np.log(weights.mean(axis=1))


def of_form(name: str, survey: Survey, bundle: qg.Bundle, xi: np.ndarray) -> Likelihood:
    """The form's likelihood of these measurements."""
    form = find_form(name, bundle)(bundle, bundle.field, Settings())
    given = form.given(xi)

    def loglike(points: np.ndarray) -> np.ndarray:
        powers = bundle.mode_powers * survey.factor(points, bundle.field.wavenumbers)
        return given(form.vector(mode_powers=powers))

    return loglike


def rates(level: np.ndarray) -> str:
    return ", ".join(f"{100 * np.mean(level < limit):.1f}" for limit in LEVELS.values())


def whitened(
    survey: Survey, bundle: qg.Bundle, truths: np.ndarray, xi: np.ndarray
) -> np.ndarray:
    """Each ξ less the model's mean at its truth, where its covariance is 1."""
    scatter, field, rows = bundle.scatter(bundle.field), bundle.field, []
    for factor, measured in zip(survey.factor(truths, field.wavenumbers), xi, strict=True):
        powers = bundle.mode_powers * factor
        root = np.linalg.cholesky(scatter.at(powers).covariance)
        rows.append(np.linalg.solve(root, measured - field.expected_xi(powers)))
    return np.array(rows)


def judged(
    survey: Survey, truths: np.ndarray, xi: np.ndarray, mocks: np.ndarray, forms: list[str]
) -> list[str]:
    """The worst mean pull, the extreme variances, and each form's rates."""
    bundle = survey.calibrate(mocks if survey.mocks else None)
    pulls = whitened(survey, bundle, truths, xi)
    low, *_, high = np.linalg.eigvalsh(np.cov(pulls.T))
    levels = (posteriors(of_form(f, survey, bundle, xi), survey, truths)[0] for f in forms)
    mean = np.abs(pulls.mean(axis=0)).max()
    return [survey.name, f"{mean:.2f}", f"{low:.2f} to {high:.2f}", *map(rates, levels)]


def with_xi_alone(survey: Survey, truths: np.ndarray, xi: np.ndarray) -> list[list[str]]:
    """What a theory loses by giving no spectrum.

    A ℓⁿ times the fiducial would be inferred exactly. So the bundle gets a fiducial with
    wiggles of 30%, or with a bend of 0.6 in its slope, which the truth lacks.
    """
    bundle = survey.calibrate()
    ell = bundle.field.wavenumbers
    level, best = posteriors(of_form("saddlepoint", survey, bundle, xi), survey, truths)
    rows = [["the theory's spectrum", rates(level), ""]]
    faults = {
        "wiggles": np.exp(0.3 * np.sin(2 * np.log(ell))),
        "a bend": (1 + (ell / 60) ** 2) ** -0.3,
    }
    for name, factor in faults.items():
        powers = bundle.mode_powers * factor
        wrong = replace(
            bundle, mode_powers=powers, xi_mean=bundle.field.expected_xi(powers)
        )
        level, own = posteriors(_by_xi(survey, bundle, wrong, xi), survey, truths)
        rows.append([f"xi alone, with {name}", rates(level), f"{np.mean(best - own):.3f}"])
    return rows


def _by_xi(survey: Survey, true: qg.Bundle, wrong: qg.Bundle, xi: np.ndarray) -> Likelihood:
    given = find_form("tilted", wrong)(wrong, wrong.field, Settings()).given(xi)
    ell = true.field.wavenumbers
    return lambda points: given(
        true.field.expected_xi(true.mode_powers * survey.factor(points, ell))
    )


def full_sky(trials: int, rng: np.random.Generator) -> list[list[str]]:
    """As many bins as multipoles, so that ξ holds all that the sky does."""
    rows = []
    for count in sized((8, 24), (4,)):
        ell, dof = ELL[:count], 2 * ELL[:count] + 1
        edges = np.linspace(0, 180, count + 2)[:-1]  # the others determine a last bin
        field = {"kind": "angular", "area": 41252.96, "unit": "deg", "edges": edges}
        table = {"file": np.column_stack([ell, GALAXIES[:count]]), "pivot": 5}
        survey = Survey("", np.ones, edges, table["file"], pivot=5.0, nodes=(7, 5))
        bundle = qg.calibrate({"field": field | {"ell_max": count}, "spectrum": table})

        def spectra(points, ell=ell):
            return points[:, :1] * (ell / 5) ** points[:, 1:] * GALAXIES[: len(ell)]

        truths = rng.uniform(*np.transpose(survey.prior), (trials, 2))
        measured = spectra(truths) * rng.chisquare(dof, (trials, count)) / dof

        def exact(points, measured=measured, dof=dof):
            c = spectra(points)
            return -0.5 * ((measured * dof) @ (1 / c.T) + np.log(c) @ dof)

        level, best = posteriors(exact, survey, truths)
        rows.append([f"{count} multipoles, exact", rates(level), ""])
        for form in "gaussian", "saddlepoint":
            loglike = of_form(form, survey, bundle, bundle.field.expected_xi(measured))
            level, log_posterior = posteriors(loglike, survey, truths)
            rows.append(
                [
                    f"{count} multipoles, {form}",
                    rates(level),
                    f"{np.mean(best - log_posterior):.3f}",
                ]
            )
    return rows


def observed(
    survey: Survey, trials: int, seed: int = 1
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Truths, ξ at each, and ξ at the fiducial. Surveys with the same maps share them."""
    key = zlib.crc32(
        survey.weights.tobytes() + survey.edges.tobytes() + survey.table.tobytes()
    )
    if (key, survey.mocks) not in _OBSERVED:
        rng, ell = np.random.default_rng([seed, key]), survey.table[:, 0]
        truths = rng.uniform(*np.transpose(survey.prior), (trials, 2))
        factors = np.vstack([survey.factor(truths, ell), np.ones((survey.mocks, len(ell)))])
        xi = np.split(survey.observe(factors, rng), [trials])
        _OBSERVED[key, survey.mocks] = truths, *xi
    return _OBSERVED[key, survey.mocks]


def main() -> None:
    parser = command_line(__doc__)
    parser.add_argument("--data", type=Path, help="A folder with planck/ and sky/.")
    parser.add_argument("--trials", type=int, default=sized(2500, 4))
    parser.add_argument("--only", nargs="+", help="Rows from 0, xi_alone or full_sky.")
    saddlepoint._TOLERANCE = 0.005  # which moves log L by less than the interpolation does
    args, forms = parser.parse_args(), ["saddlepoint", "gaussian_at_theta", "gaussian"]
    if not args.data:
        print("Without --data, the masks of Planck, DES and BOSS are left out.")
    listed = list(surveys(args.data))[: sized(None, 1)]
    parts = args.only or [*map(str, range(len(listed))), "xi_alone", "full_sky"]
    print("survey", "mean off by", "variance over the model's", *forms, sep=" | ")
    for survey in (listed[int(part)] for part in parts if part.isdecimal()):
        print(*judged(survey, *observed(survey, args.trials), forms), sep=" | ", flush=True)
    if "xi_alone" in parts:
        truths, xi, _ = observed(listed[0], args.trials)
        rows = with_xi_alone(listed[0], truths[:1000], xi[:1000])
        print(format_table(["A wrong fiducial, 1000 trials", "rates", "loss"], rows))
    if "full_sky" in parts:
        rows = full_sky(args.trials, np.random.default_rng(0))
        print(format_table(["Full sky", "rates", "loss"], rows))


if __name__ == "__main__":
    main()
