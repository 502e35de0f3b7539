"""The figure of ``coverage``."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from qg_likelihood._support.arrays import Array
from qg_likelihood.diagnostics.coverage import EXACT, VARIANTS
from qg_likelihood.plots.style import figure, line_styles


def plot_coverage(levels: Mapping[str, Array], path: Path) -> None:
    """For each form, how often a region holds the truth against how often it should."""
    nominal = np.linspace(0, 1, 201)
    trials = len(next(iter(levels.values())))
    margin = 2 * np.sqrt(nominal * (1 - nominal) / trials)
    styles = line_styles([VARIANTS[k][0] if k in VARIANTS else None for k in levels])
    with figure(path, size=(5.6, 5.4)) as ax:
        ax.fill_between(
            nominal,
            nominal - margin,
            nominal + margin,
            color="0.85",
            label=rf"honest, $\pm 2\sigma$ for {trials} trials",
        )
        for (label, level), (colour, dashes) in zip(levels.items(), styles, strict=True):
            held = np.mean(level < nominal[:, None], axis=1)
            ls = ":" if label == EXACT else dashes  # a good form lies right beneath it
            ax.plot(nominal, held, color=colour, ls=ls, label=label)
        ax.text(0.97, 0.03, "below the band: error bars too small", ha="right", size=10)
        ax.set(
            xlabel="probability in the highest-density region",
            ylabel="fraction of trials in which it holds the truth",
            xlim=(0, 1),
            ylim=(0, 1),
        )
        ax.legend(loc="upper left")
