"""The commands ``init`` and ``demo``, which use the shipped examples."""

import logging
from argparse import Namespace

from qg_likelihood._support.files import shipped, write_all
from qg_likelihood._support.text import shell


def init(args: Namespace) -> None:
    """Copy the examples. Nothing is written if an edited file would be lost."""
    content = {
        args.folder / name / source.name: source.read_bytes()
        for name in ("yaml", "ini", "data")
        for source in sorted(shipped(name).glob("[!._]*"))
    }
    write_all(content, overwrite=args.force)
    print(*(f"Wrote {path}" for path in content), sep="\n")
    folder = args.folder.absolute() if str(args.folder).startswith("-") else args.folder
    print(f"\nNext:\n  {shell('cd', folder)}\n  cobaya-run yaml/measured.yaml")


def demo(args: Namespace) -> None:
    """Run both chains of the paper's section 4, and plot them."""
    import cobaya

    from qg_likelihood.cli.chains import report_and_plot

    figure = args.output / "triangle.png"
    args.output.mkdir(parents=True, exist_ok=True)
    roots = []
    for name in ("gaussian", "quasi_gaussian"):
        roots.append(str(args.output / "demo_chains" / name))  # never a user's chains/
        print(
            shell("cobaya-run", f"yaml/{name}.yaml", "-o", roots[-1], "--force"), flush=True
        )
        source = str(shipped("yaml", f"{name}.yaml"))
        cobaya.run(source, output=roots[-1], force=True, debug=logging.ERROR)
    report_and_plot(roots, figure, burn_in=0.1)
