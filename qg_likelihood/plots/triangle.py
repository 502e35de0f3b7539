"""The triangle plot of one or more chains."""

from collections.abc import Mapping, Sequence
from itertools import cycle, islice
from pathlib import Path

import matplotlib as mpl
from getdist import MCSamples, plots
from matplotlib import pyplot
from matplotlib.lines import Line2D

from qg_likelihood.plots.style import COLOURS, STYLE, as_symbol, save


def plot_triangle(
    samples: Sequence[MCSamples],
    params: Sequence[str],
    labels: Sequence[str],
    marks: Mapping[str, float],
    mark_label: str,
    path: Path,
) -> None:
    """Draw 68% and 95% contours. GetDist corrects the densities at the priors' edges."""
    colours = list(islice(cycle(COLOURS), len(samples)))
    marks = {name: value for name, value in marks.items() if name in params}
    for chain in samples:
        for param in chain.getParamNames().parsWithNames(list(params)):
            if param.label in (
                "",
                param.name,
                param.name.replace("_", r"\ "),
            ):  # no `latex`
                param.label = as_symbol(param.name)
    with mpl.rc_context(STYLE):
        plotter = plots.get_subplot_plotter(width_inch=max(4.0, 1.5 + 2 * len(params)))
        plotter.settings.scaling = False
        plotter.settings.axes_fontsize = 12
        plotter.settings.axes_labelsize = 15
        plotter.settings.alpha_filled_add = 0.7
        plotter.triangle_plot(
            list(samples),
            list(params),
            filled=[True] + [False] * (len(samples) - 1),
            contour_lws=[1.6] * len(samples),
            contour_colors=colours,
            line_args=[{"color": colour, "lw": 1.6} for colour in colours],
            legend_labels=[],
            markers=marks,
            marker_args={"color": "0.2", "ls": "--", "lw": 0.9},
        )
        handles = [Line2D([], [], color=colour, lw=2.5) for colour in colours]
        if marks:
            handles.append(Line2D([], [], color="0.2", ls="--", lw=0.9))
        # The legend goes in the empty corner, or beside a single panel.
        plotter.subplots[0, 0].legend(
            handles,
            [*labels, mark_label][: len(handles)],
            loc="upper left",
            bbox_to_anchor=(1.05, 1.0),
            fontsize=13,
        ).set_in_layout(True)
        save(plotter.fig, path)
        pyplot.close(plotter.fig)
