"""The flags of ``calibrate``, ``info`` and ``mock``."""

from argparse import ArgumentParser

from qg_likelihood.cli import flags


def calibrate(sub: ArgumentParser) -> None:
    sub.add_argument("input", nargs="?", metavar="INPUT.yaml")
    sub.add_argument("--mocks", metavar="FILE", help="simulated xi, one realisation a row")
    sub.add_argument(
        "--theory",
        metavar="FILE",
        help="the mean xi of each mock, row by row: makes a range",
    )
    sub.add_argument(
        "--over", metavar="RUN.yaml", help="simulate over this run's prior: makes a range"
    )
    sub.add_argument(
        "--range",
        **flags.INTERVALS,
        help="for --over: in place of these parameters' priors",
    )
    flags.which_likelihood(sub)
    sub.add_argument(
        "--simulations",
        type=flags.whole(1),
        metavar="N",
        help="for --over (default: the input's realisations up to 40000, or 20000)",
    )
    sub.add_argument(
        "--spacing",
        type=flags.number(0, strict=True),
        metavar="DX",
        help="between the mocks' lags (default: 1)",
    )
    sub.add_argument(
        "--n-lags", type=flags.whole(2), metavar="N", help="of the mocks (default: all)"
    )
    sub.add_argument(
        "--column", metavar="NAME", help="the mocks' zero lag, if not the first"
    )
    flags.output_file(sub, "BUNDLE.npz")
    flags.force(sub)
    flags.mpi(sub)


def info(sub: ArgumentParser) -> None:
    sub.add_argument("bundle", metavar="BUNDLE", help="a path, or toy")


def mock(sub: ArgumentParser) -> None:
    sub.add_argument("bundle", metavar="BUNDLE", help="a path, or toy")
    sub.add_argument(
        "--params",
        **flags.ASSIGNMENTS,
        help="parameters that differ from the bundle's fiducial",
    )
    sub.add_argument(
        "--seed", type=flags.whole(0), help="default: a new one, kept in the file"
    )
    flags.output_file(sub, "XI.txt")
    flags.force(sub)
