"""The scatter of a large survey's ξ, from a few of its sightlines at a time.

The lag sums are their exact mean plus a residual r for each sightline, and these are
independent. Include each with a probability p, and multiply its r by s / √p, where s is
±1 with the mean √p. On average the sum then has the first three cumulants of the whole
survey. Its excess kurtosis is that of a survey of `SIZE` sightlines, which is small.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.optimize import brentq

from qg_likelihood._support.arrays import Array, Indices
from qg_likelihood.fields.sightlines import rough
from qg_likelihood.fields.sightlines.lines import Lines

#: How many sightlines stand in for all.
SIZE = 40
#: So many rows share one choice of sightlines, which makes them quick to draw together.
ROWS = 250


@dataclass(frozen=True, eq=False)
class Subsets:
    """Each sightline's probability, and an `order` in which like ones are neighbours."""

    lines: Lines
    probabilities: Array
    order: Indices

    @classmethod
    def plan(cls, lines: Lines, mode_powers: Array) -> Self:
        """Favour the sightlines that matter most for a spectrum like this one.

        One's importance is the norm of its shares in the variance of each band. So a
        sightline that dominates any band is always included. A poor plan makes the result
        noisier, but does not bias it.
        """
        counts, scatters = np.array(lines.counts), rough.scatters(lines, mode_powers)
        totals = counts @ scatters
        shares = scatters / np.where(totals > 0, totals, 1)
        importance = np.linalg.norm(shares, axis=1)
        importance += 0.1 * np.average(importance, weights=counts) or 1  # none is left out

        def probabilities(log_factor: float) -> Array:
            return np.minimum(importance / importance.max() * np.exp(log_factor), 1)

        log_factor = brentq(lambda x: probabilities(x) @ counts - SIZE, -50, 50)
        order = np.argsort(shares[:, 0] / importance, kind="stable")
        return cls(lines, probabilities(log_factor), order)

    def residuals(self, mode_powers: Array, rng: np.random.Generator) -> Array:
        """The survey's lag sums less their mean, for each row, from one subset."""
        lines, spectra = self.lines, self.lines.spectra(mode_powers)
        total = np.zeros((len(mode_powers), lines.n_lags))
        for index, count in self._choose(rng):
            line = lines.line(index)
            (signal, noise), powers = lines.response(line), line.powers(spectra)
            root = np.sqrt(self.probabilities[index])
            step = max(1, 2**18 // line.waves.n_pixels)  # for the memory of long ones
            for start in range(0, len(total), step):
                rows = slice(start, start + step)
                part, own = total[rows], powers[rows] if len(powers) > 1 else powers
                mean = own @ signal + noise
                for sums in line.draws(own, count, len(part), rng):
                    signs = np.where(2 * rng.random((len(part), 1)) < 1 + root, 1, -1)
                    part += (sums - mean) * (signs / root)
        return total

    def _choose(self, rng: np.random.Generator) -> list[tuple[int, int]]:
        """Sightlines and how often each is drawn, at even steps along their order."""
        expected = (self.probabilities * self.lines.counts)[self.order]
        edges = np.floor(np.append(0, expected.cumsum()) + rng.random())
        drawn = np.diff(edges).astype(int)
        return list(
            zip(self.order[drawn > 0].tolist(), drawn[drawn > 0].tolist(), strict=True)
        )
