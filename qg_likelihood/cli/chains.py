"""The command ``plot``: the constraints of some chains, and their triangle plot."""

from argparse import Namespace
from collections.abc import Mapping, Sequence
from pathlib import Path

import matplotlib as mpl
from getdist import plots
from matplotlib import pyplot
from matplotlib.lines import Line2D

from qg_likelihood._support import options
from qg_likelihood._support.text import format_table
from qg_likelihood.cobaya_plugin.chains import Chain, legend_labels
from qg_likelihood.errors import InputError, logger
from qg_likelihood.plots.style import (
    STYLE,
    as_symbol,
    as_text,
    check_format,
    line_styles,
    save,
)

_ENOUGH = 50  # independent samples, which give an error bar to 10%


def plot(args: Namespace) -> None:
    """Print the constraints of some chains, and make their triangle plot."""
    roots, path, labels, marks = args.roots, args.output, args.labels, dict(args.mark)
    check_format(path)
    if labels and len(labels) != len(roots):
        raise InputError(f"--labels needs one label for each of the {len(roots)} chains.")
    chains = [Chain.load(root, args.burn_in) for root in roots]
    names = labels or legend_labels(chains)
    shared = [p for p in chains[0].sampled if all(p in c.names for c in chains)]
    if not (params := args.params or shared):
        raise InputError("the chains share no sampled parameter; plot them one by one.")
    for chain in chains:
        for name in [*params, *marks]:
            options.choice(name, chain.names, f"parameter of {chain.root}:")
        _warn_if_short(chain, params)

    rows = [
        [label] + [f"{c.samples.mean(p):.4g} +/- {c.samples.std(p):.3g}" for p in params]
        for label, c in zip(names, chains, strict=True)
    ]
    print(f"\n{format_table(['', *params], rows)}\n")
    marked = ", ".join(f"{k} = {v:g}" for k, v in marks.items())
    labels = labels or [*map(as_text, names)]  # --labels may hold TeX
    marks = marks or chains[0].fiducial()
    plot_triangle(chains, params, labels, marks, as_text(marked) or "fiducial", path)
    print(f"Wrote {path}")


def _warn_if_short(chain: Chain, params: Sequence[str]) -> None:
    count = min(chain.samples.getEffectiveSamples(chain.names.index(p)) for p in params)
    if count < _ENOUGH:
        logger.warning(
            f"{chain.root} has only about {count:.0f} independent samples, too few to "
            f"trust its error bars. Run it for longer."
        )


def _form_of(chain: Chain) -> str | None:
    """The form of a chain's likelihoods, if they have just one."""
    forms = {block["form"] for block in chain.likelihoods}
    return forms.pop() if len(forms) == 1 else None


def plot_triangle(
    chains: Sequence[Chain],
    params: Sequence[str],
    labels: Sequence[str],
    marks: Mapping[str, float],
    mark_label: str,
    path: Path,
) -> None:
    """Draw 68% and 95% contours. GetDist corrects the densities at the priors' edges."""
    samples, styles = [c.samples for c in chains], line_styles([*map(_form_of, chains)])
    marks = {name: value for name, value in marks.items() if name in params}
    for chain in samples:
        for param in chain.getParamNames().parsWithNames(list(params)):
            without_latex = "", param.name, param.name.replace("_", r"\ ")
            if param.label in without_latex:
                param.label = as_symbol(param.name)
    with mpl.rc_context(STYLE):
        plotter = plots.get_subplot_plotter(width_inch=max(4.0, 1.5 + 2 * len(params)))
        plotter.settings.scaling = False
        plotter.settings.axes_fontsize = 12
        plotter.settings.axes_labelsize = 15
        plotter.settings.alpha_filled_add = 0.7
        plotter.triangle_plot(
            samples,
            list(params),
            filled=[True] + [False] * (len(samples) - 1),
            contour_lws=[1.6] * len(samples),
            contour_colors=[colour for colour, _ in styles],
            contour_ls=[dashes for _, dashes in styles],
            line_args=[{"color": colour, "ls": ls, "lw": 1.6} for colour, ls in styles],
            legend_labels=[],
            markers=marks,
            marker_args={"color": "0.2", "ls": "--", "lw": 0.9},
        )
        handles = [Line2D([], [], color=colour, ls=ls, lw=2.5) for colour, ls in styles]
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
