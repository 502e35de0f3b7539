"""The commands and their flags."""

from argparse import ArgumentParser

from qg_likelihood.cli.flags import bundles, examples, measure, runs
from qg_likelihood.version import __version__

#: What adds each command's flags and gives it its name; its module; its summary.
_COMMANDS = (
    (examples.demo, "demo", "run the paper's two chains and plot them"),
    (examples.init, "examples", "copy the example inputs and data to a folder"),
    (measure.measure, "measure", "estimate xi from a field"),
    (bundles.calibrate, "bundles", "write the bundle of a field, or of your mocks"),
    (bundles.info, "bundles", "say what a bundle holds and how it was made"),
    (bundles.mock, "bundles", "draw one simulated measurement"),
    (runs.plot, "chains", "make a triangle plot of one or more chains"),
    (runs.coverage, "coverage", "test the error bars of a run's set-up"),
    (runs.check, "check", "test whether a run's best fit describes its data"),
    (runs.montepython, "montepython", "add a run's likelihood to MontePython"),
    (examples.paper, "paper", "remake the paper's figures and numbers"),
)


def build_parser() -> ArgumentParser:
    """Each command runs the function of its name in its module."""
    parser = ArgumentParser(
        prog="qg-likelihood",
        description="The quasi-Gaussian likelihood for two-point correlation functions.",
        epilog="Chains are run by Cobaya: cobaya-run RUN.yaml",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for add_flags, module, summary in _COMMANDS:
        sub = commands.add_parser(
            add_flags.__name__, help=summary, description=summary, allow_abbrev=False
        )
        sub.set_defaults(module=module)
        add_flags(sub)
    return parser
