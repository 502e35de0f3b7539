"""The command ``demo``."""

import os
import subprocess
import sys
import time
from argparse import Namespace
from contextlib import ExitStack, suppress
from pathlib import Path

from tqdm import tqdm

from qg_likelihood._support.files import shipped
from qg_likelihood._support.text import shell
from qg_likelihood._support.threads import thread_count
from qg_likelihood.cli.parser import build_parser
from qg_likelihood.errors import InputError

_CHAINS = ("gaussian", "quasi_gaussian")


def demo(args: Namespace) -> None:
    """Run both chains of the paper's section 4, and plot them."""
    folder = args.output.absolute() / "demo_chains"  # never a user's chains/
    folder.mkdir(parents=True, exist_ok=True)
    roots = [folder / name for name in _CHAINS]
    together = min(thread_count(), len(roots))
    for start in range(0, len(roots), together):
        _run(roots[start : start + together])

    from qg_likelihood.cli.chains import plot  # slow, so after the first output

    flags = ["-o", str(args.output.absolute() / "triangle.png"), "--burn-in=0.1"]
    plot(build_parser().parse_args(["plot", *map(str, roots), *flags]))


def _run(roots: list[Path]) -> None:
    """Run some chains side by side, with a line of progress for each."""
    with ExitStack() as stack:
        children = [_start(root, stack) for root in roots]
        style = "{desc}{postfix}"
        bars = [stack.enter_context(tqdm(desc=r.name, bar_format=style)) for r in roots]
        while any(child.returncode is None for child in children):
            time.sleep(1)
            for root, child, bar in zip(roots, children, bars, strict=True):
                state = "" if child.poll() is None else ", done"
                bar.set_postfix_str(_progress(root) + state)
    for root, child in zip(roots, children, strict=True):
        if child.returncode:
            raise InputError(f"the chain {root.name} failed. Its log is {root}.log.")


def _start(root: Path, stack: ExitStack) -> subprocess.Popen:
    flags = ["-o", str(root), "--force"]
    print(shell("cobaya-run", f"yaml/{root.name}.yaml", *flags), flush=True)
    root.with_suffix(".progress").unlink(missing_ok=True)
    source = str(shipped("yaml", f"{root.name}.yaml"))
    child = subprocess.Popen(
        [sys.executable, "-m", "cobaya", "run", source, *flags, "--no-mpi"],
        stdout=stack.enter_context(root.with_suffix(".log").open("w")),
        stderr=subprocess.STDOUT,
        env=os.environ | {"OMP_NUM_THREADS": "1"},
    )
    stack.enter_context(child)
    stack.callback(child.kill)  # if the user interrupts
    return child


def _progress(root: Path) -> str:
    """Cobaya's last test of convergence, from its columns N and Rminus1."""
    with suppress(OSError, ValueError, IndexError):
        last = root.with_suffix(".progress").read_text().splitlines()[-1].split()
        return f"{float(last[0]):.0f} samples, R-1 = {float(last[3]):.4f}"
    return "starting"
