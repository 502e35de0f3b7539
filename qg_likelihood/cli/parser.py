"""The commands and their flags."""

import math
from argparse import ArgumentParser, ArgumentTypeError
from collections.abc import Callable
from pathlib import Path

from qg_likelihood.version import __version__


def build_parser() -> ArgumentParser:
    """Each command runs the function of its name in the module given here."""
    parser = ArgumentParser(
        prog="qg-likelihood",
        description="The quasi-Gaussian likelihood for two-point correlation functions.",
        epilog="Chains are run by Cobaya: cobaya-run RUN.yaml",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, module: str, summary: str) -> ArgumentParser:
        sub = commands.add_parser(
            name, help=summary, description=summary, allow_abbrev=False
        )
        sub.set_defaults(module=module)
        return sub

    sub = command("demo", "examples", "run the paper's two chains and plot them")
    _output_folder(sub, "demo")

    sub = command("init", "examples", "copy the example YAML files and data to a folder")
    sub.add_argument("folder", type=_path, metavar="DIR")
    _force(sub)

    sub = command("calibrate", "bundles", "simulate a field and write its bundle")
    sub.add_argument("input", metavar="INPUT.yaml")
    _output_file(sub, "BUNDLE.npz")
    _force(sub)

    sub = command("info", "bundles", "say what a bundle holds and how it was made")
    sub.add_argument("bundle", metavar="BUNDLE", help="a path, or toy")

    sub = command("mock", "bundles", "draw one simulated measurement")
    sub.add_argument("bundle", metavar="BUNDLE", help="a path, or toy")
    _assignments(sub, "--params", "parameters that differ from the bundle's fiducial")
    sub.add_argument("--seed", type=_whole(0), help="default: a new one, kept in the file")
    _output_file(sub, "XI.txt")
    _force(sub)

    sub = command("plot", "chains", "make a triangle plot of one or more chains")
    sub.add_argument("roots", nargs="+", metavar="CHAIN_ROOT", help="a run's `output`")
    _output_file(sub, "FILE")
    sub.add_argument("--params", nargs="+", metavar="NAME", help="default: all sampled")
    sub.add_argument("--labels", nargs="+", metavar="TEXT", help="one for each chain")
    _assignments(sub, "--mark", "values to mark in place of the bundle's fiducial")
    sub.add_argument(
        "--burn-in",
        type=_fraction,
        default=0.3,
        metavar="F",
        help="fraction of each chain to skip (default: %(default)s)",
    )

    sub = command("coverage", "coverage", "test the error bars of a run's set-up")
    _run_arguments(sub, "coverage")
    sub.add_argument(
        "--trials",
        type=_whole(2),
        default=1000,
        metavar="N",
        help="simulated measurements (default: %(default)s)",
    )
    sub.add_argument(
        "--forms",
        nargs="+",
        metavar="FORM",
        help="forms to test, or all (default: saddlepoint only if the run uses it)",
    )
    sub.add_argument(
        "--max-points",
        type=_whole(16),
        default=2**17,
        metavar="N",
        help="most points of the prior to resolve a posterior with (default: %(default)s)",
    )

    sub = command("check", "check", "test whether a run's best fit describes its data")
    _run_arguments(sub, "check")

    sub = command("paper", "paper", "remake the paper's figures and numbers")
    _output_folder(sub, "paper")
    sub.add_argument(
        "--only",
        nargs="+",
        metavar="FIGURE",
        help="1 to 14, box_cox, held_out or field",
    )
    _seed(sub)
    return parser


def _output_file(sub: ArgumentParser, metavar: str) -> None:
    sub.add_argument(
        "-o", "--output", type=_path, required=True, metavar=metavar, help="file to write"
    )


def _output_folder(sub: ArgumentParser, default: str) -> None:
    sub.add_argument(
        "-o",
        "--output",
        type=_path,
        default=default,
        metavar="DIR",
        help="folder to write to (default: %(default)s)",
    )


def _force(sub: ArgumentParser) -> None:
    sub.add_argument("-f", "--force", action="store_true", help="replace existing files")


def _seed(sub: ArgumentParser) -> None:
    sub.add_argument("--seed", type=_whole(0), default=0, help="default: %(default)s")


def _assignments(sub: ArgumentParser, flag: str, summary: str) -> None:
    sub.add_argument(
        flag,
        nargs="+",
        action="extend",
        type=_assignment,
        default=[],
        metavar="NAME=VALUE",
        help=summary,
    )


def _run_arguments(sub: ArgumentParser, folder: str) -> None:
    sub.add_argument("run", metavar="RUN.yaml", help="a Cobaya input")
    _output_folder(sub, folder)
    sub.add_argument("--likelihood", metavar="NAME", help="which one, if the run has two")
    _seed(sub)


def _path(text: str) -> Path:
    return Path(text).expanduser()


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan


def _whole(minimum: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not text.isdecimal() or int(text) < minimum:
            raise ArgumentTypeError(f"{text!r} is not a whole number from {minimum} up")
        return int(text)

    return parse


def _fraction(text: str) -> float:
    if not 0 <= _number(text) < 1:
        raise ArgumentTypeError(f"{text!r} is not a fraction from 0 to below 1")
    return float(text)


def _assignment(text: str) -> tuple[str, float]:
    name, _, value = text.partition("=")
    if not name or not math.isfinite(_number(value)):
        raise ArgumentTypeError(f"{text!r} is not NAME=NUMBER, such as A=1.2")
    return name, float(value)
