"""The figure of ``check``: the data, inside the bands simulated at the best fit."""

import math
import textwrap
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, MaxNLocator

from qg_likelihood._support.arrays import Array, Indices
from qg_likelihood.diagnostics.goodness_of_fit import Fit
from qg_likelihood.fields import Field
from qg_likelihood.fields.binned import AngularField, BinnedField
from qg_likelihood.plots.style import FORM_COLOURS, as_text, figure

_SYMBOLS = {"xi_plus": r"\xi_+", "xi_minus": r"\xi_-", "gamma_t": r"\gamma_t", "w": "w"}
_UNITS = {"deg": "degrees"}
#: Up to so many panels each get one of residuals below.
_FEW_PANELS = 3
#: More would not be legible on a page, so then only each tracer with itself is drawn.
_MOST_PANELS = 100
#: A curve that spans more than this factor hides its small end, unless it is flattened.
_WIDE_SPAN = 10


def plot_fit(
    fit: Fit, field: Field, data: Array, form: str, title: str, paths: Sequence[Path]
) -> None:
    """Write the figure to each of the paths."""
    title, colour = as_text(title), FORM_COLOURS[form]
    if isinstance(field, BinnedField):
        _plot_bins(fit, field, data, colour, title, paths)
        return
    x, free = field.separations, slice(field.n_free)
    with figure(paths, 2, size=(7, 6), sharex=True, height_ratios=(3, 2)) as (top, bottom):
        _draw(top, x, data, fit.theory.xi, fit.xi_bands, colour)
        _draw(bottom, x[free], fit.residuals, 0 * x[free], fit.residual_bands, colour)
        top.set(ylabel=r"$\xi$", title=textwrap.fill(title, 70))
        top.legend(ncols=2)
        bottom.set(
            xlabel=r"separation (the residual at zero is that of $\log\xi_0$)",
            ylabel=r"$(y - \bar y)\,/\,\sigma_y$",
        )


def _plot_bins(
    fit: Fit,
    field: BinnedField,
    data: Array,
    colour: str,
    title: str,
    paths: Sequence[Path],
) -> None:
    """A panel for each statistic and pair."""
    blocks = field.bins.blocks()
    autos = {block: rows for block, rows in blocks.items() if block[1] == block[2]}
    if len(blocks) > _MOST_PANELS and autos:
        blocks, title = autos, f"{title}   (cross pairs are not drawn)"
    panels = [rows[np.argsort(field.separations[rows])] for rows in blocks.values()]
    x, edges, few = field.separations, field.bin_edges, len(panels) <= _FEW_PANELS
    in_log = edges.min() > 0 and np.median(np.unique(x)) < 0.4 * (x.min() + x.max())
    variable, unit = "r", ""
    if isinstance(field, AngularField):
        variable, unit = r"\theta", f" [{_UNITS.get(field.unit, field.unit)}]"
    scales, labels = _scales(fit, field, panels, variable)
    data, mean, bands = scales * data, scales * fit.theory.xi, scales * fit.xi_bands

    across = len(panels) if few else _columns([statistic for statistic, *_ in blocks])
    down = 2 if few else math.ceil(len(panels) / across)
    size = (3 + 3 * across, 5) if few else (0.6 + 2.3 * across, 1 + 1.6 * down)
    grid = {"sharex": True, "squeeze": False, "height_ratios": (2, 1) if few else None}
    with figure(paths, down, across, size=size, **grid) as axes:
        for i, (ax, rows) in enumerate(zip(axes.flat, panels, strict=False)):
            _draw(ax, x[rows], data[rows], mean[rows], bands[:, rows], colour, edges[rows])
            ax.axhline(0, color="0.6", lw=0.5, zorder=0)
            ax.yaxis.set_major_locator(MaxNLocator(6 if few else 4, steps=[1, 2, 5, 10]))
            if few or not i % across or labels[i] != labels[i - 1]:
                ax.set_ylabel(labels[i])
            if field.n_tracers > 1:
                ax.set_title(_pair_name(field, rows[0]), size=10, pad=3)
            if few:
                residuals = fit.residuals[rows], 0 * x[rows], fit.residual_bands[:, rows]
                _draw(axes[1, i], x[rows], *residuals, colour, edges[rows])
                axes[1, i].set_ylabel(r"residual$\,/\,\sigma$")
        used = axes.size if few else len(panels)
        for ax in axes.flat[used:]:
            ax.remove()
        for ax in axes.flat[used - across : used]:
            ax.set_xlabel(f"${variable}${unit}")
            ax.tick_params(labelbottom=True)
        first = axes[0, 0]
        if in_log:
            _log_axis(first, edges.max() / edges.min())
        first.figure.suptitle(textwrap.fill(title, int(11 * size[0])), size=11)
        legend = first.get_legend_handles_labels()
        first.figure.legend(*legend, loc="outside lower center", ncols=4)


def _draw(
    ax: Axes,
    x: Array,
    data: Array,
    mean: Array,
    bands: Array,
    colour: str,
    edges: Array | None = None,
) -> None:
    """Where bins have `edges` and a width, their bands are steps."""
    at, size = x, 3.5 if len(x) < 80 else 1.5
    if edges is not None and np.ptp(edges, axis=1).all():
        gaps = 2 + 2 * np.flatnonzero(~np.isclose(edges[1:, 0], edges[:-1, 1], rtol=0.01))
        at = np.insert(edges.ravel(), gaps, np.nan)
        mean, *steps = np.insert(
            np.vstack([mean, bands]).repeat(2, axis=1), gaps, np.nan, 1
        )
        bands = np.array(steps)
    for low, high, alpha, label in (0, 3, 0.15, "95%"), (1, 2, 0.3, "68%"):
        ax.fill_between(
            at, *bands[[low, high]], color=colour, alpha=alpha, lw=0, label=label
        )
    ax.plot(at, mean, color=colour, lw=1, label="model")
    ax.plot(x, data, "o", color="black", ms=size, label="data", zorder=3)


def _scales(
    fit: Fit, field: BinnedField, panels: list[Indices], variable: str
) -> tuple[Array, list[str]]:
    """A factor for each entry, and each panel's label. Panels of one symbol are alike.

    Steep curves are multiplied by the power of the separation that flattens them best.
    """
    symbols = [_symbol(field, rows[0]) for rows in panels]
    x, reach = field.separations, np.abs(fit.xi_bands).max(axis=0)
    scales, labels = np.ones(field.size), {}
    for symbol in set(symbols):
        own = [rows for rows, other in zip(panels, symbols, strict=True) if other == symbol]
        entries, power = np.concatenate(own), 0
        if x.min() > 0:
            spans = [
                np.mean([np.ptp(np.log(reach * x**p)[rows]) for rows in own])
                for p in range(3)
            ]
            power = int(np.argmin(spans)) if spans[0] > math.log(_WIDE_SPAN) else 0
        decade = math.floor(math.log10((reach * x**power)[entries].max()))
        decade = 0 if -1 <= decade <= 3 else decade
        scales[entries] = x[entries] ** power / 10.0**decade
        factor = f"10^{{{-decade}}}" if decade else ""
        by_separation = ("", variable, f"{variable}^2")[power]
        labels[symbol] = rf"${factor}\,{by_separation}\,{symbol}({variable})$"
    return scales, [labels[symbol] for symbol in symbols]


def _symbol(field: BinnedField, entry: int) -> str:
    """A statistic's usual name. That of a temperature T is C, and differs in its unit."""
    symbol = _SYMBOLS.get(field.statistics[entry], r"\xi")
    if not isinstance(field, AngularField):
        return symbol
    count = sum(field.tracers[n - 1].kind == "temperature" for n in field.pairs[entry])
    return (symbol, f"{{{symbol}}}^T", "C")[count]


def _pair_name(field: BinnedField, entry: int) -> str:
    assert isinstance(field, AngularField)
    names = (as_text(field.tracers[n - 1].name or str(n)) for n in field.pairs[entry])
    return r" $\times$ ".join(names)


def _columns(statistics: list[str]) -> int:
    """A grid that is about square, and in which each statistic starts a row if it can."""
    counts, side = np.unique(statistics, return_counts=True)[1], math.sqrt(len(statistics))
    near = sorted(range(math.floor(side), math.ceil(side) + 2), key=lambda n: abs(n - side))
    return min(near, key=lambda n: np.count_nonzero(counts % n))


def _log_axis(ax: Axes, span: float) -> None:
    """With ticks such as 20, and not 2 × 10¹."""
    ax.set_xscale("log")
    ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if span < 50 else (1,)))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter("{x:g}" if span < 5 else "")
