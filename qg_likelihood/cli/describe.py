"""A bundle, summarised for people."""

import textwrap

import numpy as np

from qg_likelihood.bundle import Bundle
from qg_likelihood.cli.output import format_table
from qg_likelihood.gaussianity import MOST_COLUMNS, gaussian_floor
from qg_likelihood.options import format_yaml

_MOST_LINES = 24  # of the calibration input, which may list every pixel


def describe(bundle: Bundle) -> str:
    """What the bundle holds, how it was made, and its Monte Carlo error."""
    field, mean, bins = bundle.field, bundle.xi_mean[0], bundle.xi0_bins
    sigma = np.sqrt(np.diagonal(bundle.y_cov, 0, 1, 2))
    if field.modes:
        source = f"from {field.modes.shapes.sum():.0f} modes"
        fill = (
            f"each with at least {bundle.effective_size.min():.0f} effective realisations"
        )
    else:
        source = f"from {bundle.sample_size} realisations"
        fill = "filled from smooth fits"
    parts = [
        f"made with    {bundle.made_with}, format {bundle.format_version}, "
        f"content {bundle.content_hash}",
        f"lags         {field.n_lags}, at separations 0 to {field.separations[-1]:g}",
        f"xi0          {mean:.6g} +/- {np.sqrt(bundle.xi_cov[0, 0]):.3g}, {source}",
        f"xi0 bins     {len(bins)}, from {bins[0] / mean:.2g} to {bins[-1] / mean:.2g} "
        f"times the mean, {fill}",
        "Monte Carlo error, at the worst lag and bin, relative to the scatter of y:",
        f"  mean of y     {(bundle.y_mean_error / sigma).max():.2%}",
        f"  scatter of y  {(bundle.y_std_error / sigma).max():.2%}",
        *_gaussianity(bundle),
        "calibration input:",
        _calibration_input(bundle),
    ]
    return textwrap.indent("\n".join(parts), "  ")


def _gaussianity(bundle: Bundle) -> list[str]:
    if not bundle.non_gaussianity.size:
        return []
    last = min(bundle.field.n_lags - 1, MOST_COLUMNS)
    floor = gaussian_floor(int(bundle.sample_size), last)
    labels = "xi", "y", "a Gaussian sample this size"
    rows = [
        [label, *(f"{value:.3g}" for value in values)]
        for label, values in zip(labels, [*bundle.non_gaussianity, floor], strict=True)
    ]
    header = ["", "rms skewness", "rms kurtosis", "Mardia skewness", "Mardia kurtosis"]
    table = textwrap.indent(format_table(header, rows), "  ")
    return [f"How Gaussian lags 1 to {last} are:", table]


def _calibration_input(bundle: Bundle) -> str:
    block = bundle.recipe.to_options()
    # Writing a survey's pixels as YAML, only to count the lines, could take minutes.
    surely_long = len(str(block)) > 400 * _MOST_LINES
    if surely_long or format_yaml(block).count(b"\n") > _MOST_LINES:
        block["field"] = {
            key: f"({len(value)} entries)" if isinstance(value, list) else value
            for key, value in block["field"].items()
        }
    return textwrap.indent(format_yaml(block).decode().rstrip(), "  ")
