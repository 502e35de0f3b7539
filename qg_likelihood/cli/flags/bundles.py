"""The flags of ``calibrate``, ``info`` and ``mock``."""

from argparse import ArgumentParser

from qg_likelihood.cli import flags


def calibrate(sub: ArgumentParser) -> None:
    sub.add_argument("input", nargs="?", metavar="INPUT.yaml")
    sub.add_argument("--mocks", metavar="FILE", help="simulated xi, one realisation a row")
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
