"""The command ``paper``."""

import json
from argparse import Namespace
from pathlib import Path
from typing import Any

from tqdm import tqdm

from qg_likelihood._support import options
from qg_likelihood._support.text import format_table
from qg_likelihood.cli.output import write_json
from qg_likelihood.paper import PARTS
from qg_likelihood.paper.report import PAPER, tables
from qg_likelihood.paper.workbench import Workbench
from qg_likelihood.version import __version__


def paper(args: Namespace) -> None:
    """Remake the paper's figures, and print our numbers beside its own."""
    asked = [
        name.lstrip("0") or name for text in args.only or PARTS for name in text.split(",")
    ]
    names = [options.choice(name, PARTS, "figure") for name in dict.fromkeys(asked)]
    args.output.mkdir(parents=True, exist_ok=True)
    bench, path = Workbench(args.output, args.seed), args.output / "results.json"
    results: dict[str, Any] = {}
    with tqdm(names, desc="Remaking the paper", unit="part") as bar:
        for name in bar:
            bar.set_postfix_str(f"figure {name}" if name.isdecimal() else name)
            results |= PARTS[name](bench)
    origin = {"version": __version__, "seed": args.seed, "paper": PAPER}
    write_json(path, origin | _earlier_results(path, origin) | results)

    for title, header, rows in tables(results):
        print(f"\n{title}\n{format_table(header, rows)}")
    print(f"\nWrote {sum(map(str.isdecimal, names))} figure(s) and {path}")


def _earlier_results(path: Path, origin: dict[str, Any]) -> dict[str, Any]:
    """What an equivalent run left there, so that ``--only`` does not erase the rest."""
    try:
        earlier = json.loads(path.read_bytes())
    except (FileNotFoundError, ValueError):
        return {}
    return earlier if isinstance(earlier, dict) and earlier | origin == earlier else {}
