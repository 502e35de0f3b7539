"""The command ``paper``, and its tables of our numbers beside the paper's."""

import json
from argparse import Namespace
from pathlib import Path
from typing import Any

from tqdm import tqdm

from qg_likelihood._support import options
from qg_likelihood._support.text import format_table
from qg_likelihood.cli.output import write_json
from qg_likelihood.paper import PARTS
from qg_likelihood.paper.workbench import Workbench
from qg_likelihood.version import __version__

# Section 3.2 of Wilking & Schneider (2013).
PAPER = {
    "delta_int": {"gaussian": 0.18, "qg_constant": 0.025, "qg_conditional": 0.011},
    "kl": {"gaussian": 0.04, "qg_constant": 0.001, "qg_conditional": 0.0002},
}


def paper(args: Namespace) -> None:
    """Remake the paper's figures, and print our numbers beside its own."""
    words = ",".join(args.only or PARTS).split(",")
    asked = dict.fromkeys(word.lstrip("0") or word for word in words)
    names = [options.choice(name, PARTS, "figure") for name in asked]
    args.output.mkdir(parents=True, exist_ok=True)
    bench, path = Workbench(args.output, args.seed), args.output / "results.json"
    results: dict[str, Any] = {}
    with tqdm(names, desc="Remaking the paper", unit="part") as bar:
        for name in bar:
            bar.set_postfix_str(f"figure {name}" if name.isdecimal() else name)
            results |= PARTS[name](bench)
    origin = {"version": __version__, "seed": args.seed, "paper": PAPER}
    write_json(path, origin | _earlier_results(path, origin) | results)

    _print_tables(results)
    print(f"\nWrote {sum(map(str.isdecimal, names))} figure(s) and {path}")


def _earlier_results(path: Path, origin: dict[str, Any]) -> dict[str, Any]:
    """What an equivalent run left there, so that ``--only`` does not erase the rest."""
    try:
        earlier = json.loads(path.read_bytes())
    except (FileNotFoundError, ValueError):
        return {}
    return earlier if isinstance(earlier, dict) and earlier | origin == earlier else {}


def _print_tables(results: dict[str, Any]) -> None:
    """A table for each group of results that is present."""
    if "delta_int" in results:
        print("\nSection 3.2: distance from the simulated p(xi_1)")
        rows = [
            [name, *(cell for key in PAPER for cell in _beside(results, key, name))]
            for name in results["delta_int"]
        ]
        print(format_table(["", "Delta_int", "paper", "D_KL", "paper"], rows))
    if "posteriors" in results:
        print("\nSection 4: the forecast (the paper gives figures only)")
        rows = [[form, *_forecast(p)] for form, p in results["posteriors"].items()]
        print(format_table(["", "A", "k0", "correlation", "maximum"], rows))
    for key, title in _PLAIN.items():
        if key in results:
            columns = list(dict.fromkeys(c for row in results[key].values() for c in row))
            rows = [
                [name, *(f"{row[c]:.3g}" if c in row else "-" for c in columns)]
                for name, row in results[key].items()
            ]
            print(f"\n{title}\n{format_table(['', *columns], rows)}")
    if "field_against_spectrum" in results:
        print("\nAppendix A: simulating the field (the paper: equal)")
        rows = [[k, f"{v:.2g}"] for k, v in results["field_against_spectrum"].items()]
        print(format_table(["", "value"], rows))
    if by_lags := results.get("held_out"):
        print("\nNot in the paper: mean log-density of held-out toy realisations (gain)")
        rows = [
            [name, *(_held_out(scores[name]) for scores in by_lags.values())]
            for name in next(iter(by_lags.values()))
        ]
        print(format_table(["", *(f"{n} lags" for n in by_lags)], rows))


_PLAIN = {
    "mardia_all_realisations": "Section 3.1: Mardia's measures (the paper: y far lower)",
    "delta_int_2d": "Section 5.1: Delta_int (the paper: copula no better than Gaussian)",
    "box_cox": "Section 5.2: moments after Box-Cox (the paper: Mardia's hardly change)",
    "conditional_mean_chi2": "Appendix B: mean, chi2 per bin (the paper: order 10 will do)",
    "conditional_covariance_chi2": (
        "Appendix B: covariance, chi2 per bin (the paper: the series fails at small lags)"
    ),
}


def _beside(results: dict[str, Any], key: str, name: str) -> tuple[str, str]:
    theirs = PAPER[key].get(name.removesuffix("_10_bins"), "-")
    return f"{results[key][name]:.3g}", str(theirs)


def _forecast(p: dict[str, Any]) -> list[str]:
    means = [f"{p['mean'][k]:.3f} +/- {p['std'][k]:.3f}" for k in ("A", "k0")]
    return [*means, f"{p['correlation']:.2f}", "({A:.2f}, {k0:.2f})".format(**p["maximum"])]


def _held_out(score: dict[str, Any]) -> str:
    omitted = ", without {zero_density} at -inf" if score["zero_density"] else ""
    return ("{mean:.2f} ({gain:+.2f})" + omitted).format(**score)
