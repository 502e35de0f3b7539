"""The command ``coverage``."""

from argparse import Namespace
from collections.abc import Sequence
from typing import Any

from cobaya.mpi import set_mpi_disabled

from qg_likelihood._support import options
from qg_likelihood._support.ranks import Team
from qg_likelihood._support.text import format_table
from qg_likelihood.cli.output import write_json
from qg_likelihood.diagnostics.coverage import (
    COARSE_POINTS,
    EXACT,
    LEVELS,
    labels_of,
    measure_coverage,
    summarise,
)
from qg_likelihood.diagnostics.run import Run
from qg_likelihood.errors import InputError
from qg_likelihood.forms import FORMS, forms_for
from qg_likelihood.plots.coverage import plot_coverage


def coverage(args: Namespace) -> None:
    """Test a run's error bars; print a table, and write JSON and a plot."""
    set_mpi_disabled()  # each rank has a model of its own, and the team shares the work
    run = Run(args.run, args.likelihood, Team(args.comm))
    forms = _forms(args.forms, run)
    args.output.mkdir(parents=True, exist_ok=True)
    results = measure_coverage(
        run,
        labels_of(forms, run),
        trials=args.trials,
        seed=args.seed,
        max_points=args.max_points,
        progress=True,
    )
    if not run.team.is_root:
        return
    summary = summarise(results, run.names)
    method = None
    if not run.theory.has_simulator:
        method = run.bundle.how_simulated(run.field, args.trials)
    report = {
        "likelihood": run.name,
        "parameters": run.names,
        "n_lags": run.field.size,
        "trials": args.trials,
        "seed": args.seed,
        "max_points": args.max_points,
        "levels": LEVELS,
        "simulated": method,
        "forms": summary,
    }
    write_json(args.output / "coverage.json", report)
    levels = {label: result.level for label, result in results.items()}
    plot_coverage(levels, args.output / "coverage.png")

    print(f"\n{args.trials} truths from the prior of {args.run}, {run.field.size_text}\n")
    if method:
        print(f"{method}\n")
    print(_table(summary, run.names))
    print(f"\nEach parameter's own interval\n\n{_intervals(summary, run.names)}")
    print(
        f"\nHonest error bars hold the truth in {LEVELS['68']:.1%} and {LEVELS['95']:.1%} "
        f"of the trials.\nThe bias is the posterior mean minus the truth."
    )
    if EXACT in summary:
        print("The loss in log posterior is against `exact`, which sees every mode.")
    for label, entry in summary.items():
        if entry["too_coarse"]:
            print(
                f"WARNING: {label} is too coarse to trust: "
                f"{entry['coarse_trials']} of its posteriors rest on fewer than "
                f"{COARSE_POINTS} effective points. Raise --max-points or narrow the prior."
            )
    if skipped := [name for name in _forms(["all"], run) if name not in forms]:
        print(f"Not tested: {', '.join(skipped)} (see --forms).")
    print(f"Wrote {args.output / 'coverage.json'} and {args.output / 'coverage.png'}")


def _forms(asked: Sequence[str] | None, run: Run) -> list[str]:
    forms = forms_for(run.bundle)
    possible = [name for name in forms if run.theory.suits(forms[name])]
    if asked is None:
        # `saddlepoint` is slow, so it waits to be asked for, unless it is the run's own.
        asked = [name for name in possible if name != "saddlepoint"] + [run.options["form"]]
        if len(run.form.takes) > 1:  # `tilted` is then much the same, and as costly
            asked.remove("tilted")
    for name in asked:
        if options.choice(name, [*FORMS, "all"], "form") not in [*possible, "all"]:
            raise InputError(
                f"the form {name} needs a periodic field and a theory that gives its mode "
                f"powers. Choose from {', '.join(possible)}."
            )
    return [name for name in possible if name in asked or "all" in asked]


def _table(summary: dict[str, Any], names: Sequence[str]) -> str:
    def cell(figure: dict[str, float], spec: str, error_spec: str) -> str:
        return f"{figure['value']:{spec}} +/- {figure['error']:{error_spec}}"

    logs = ["log_posterior", "loss"] if EXACT in summary else ["log_posterior"]
    header = ["form", "68% region", "95% region", *(f"bias in {p}" for p in names)]
    rows = [
        [
            f"{label}*" if entry["too_coarse"] else label,
            *(cell(entry[f"coverage_{level}"], ".1%", ".1%") for level in LEVELS),
            *(cell(entry["bias"][name], "+.2g", ".1g") for name in names),
            *(cell(entry[key], ".3f", ".3f") for key in logs),
        ]
        for label, entry in summary.items()
    ]
    return format_table(header + [key.replace("_", " ") for key in logs], rows)


def _intervals(summary: dict[str, Any], names: Sequence[str]) -> str:
    columns = [(name, level) for name in names for level in LEVELS]
    rows = [
        [label, *(f"{entry[f'interval_{v}'][name]['value']:.1%}" for name, v in columns)]
        for label, entry in summary.items()
    ]
    return format_table(["form", *(f"{name} {level}%" for name, level in columns)], rows)
