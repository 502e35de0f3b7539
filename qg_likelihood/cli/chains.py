"""The command ``plot``."""

from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

from qg_likelihood._support import options
from qg_likelihood._support.text import format_table
from qg_likelihood.cobaya_plugin.chains import Chain, legend_labels
from qg_likelihood.errors import InputError
from qg_likelihood.plots.style import check_format
from qg_likelihood.plots.triangle import plot_triangle


def plot(args: Namespace) -> None:
    """Print the constraints of some chains, and make their triangle plot."""
    report_and_plot(
        args.roots,
        args.output,
        burn_in=args.burn_in,
        params=args.params,
        labels=args.labels,
        marks=dict(args.mark),
    )


def report_and_plot(
    roots: Sequence[str],
    path: Path,
    *,
    burn_in: float,
    params: Sequence[str] | None = None,
    labels: Sequence[str] | None = None,
    marks: dict[str, float] | None = None,
) -> None:
    """The work of ``plot``, which ``demo`` shares."""
    check_format(path)
    if labels and len(labels) != len(roots):
        raise InputError(f"--labels needs one label for each of the {len(roots)} chains.")
    chains = [Chain.load(root, burn_in) for root in roots]
    labels = labels or legend_labels(chains)
    params = params or [p for p in chains[0].sampled if all(p in c.names for c in chains)]
    if not params:
        raise InputError("the chains share no sampled parameter; plot them one by one.")
    for chain in chains:
        for name in [*params, *(marks or ())]:
            options.choice(name, chain.names, f"parameter of {chain.root}:")

    rows = [
        [label] + [f"{c.samples.mean(p):.4g} +/- {c.samples.std(p):.3g}" for p in params]
        for label, c in zip(labels, chains, strict=True)
    ]
    print(f"\n{format_table(['', *params], rows)}\n")
    mark_label = ", ".join(f"{k} = {v:g}" for k, v in (marks or {}).items()) or "fiducial"
    plot_triangle(
        [chain.samples for chain in chains],
        params,
        labels,
        marks or chains[0].fiducial(),
        mark_label,
        path,
    )
    print(f"Wrote {path}")
