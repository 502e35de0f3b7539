"""The flags of ``plot``, ``coverage``, ``check`` and ``montepython``."""

from argparse import ArgumentParser

from qg_likelihood._support.files import expand_home
from qg_likelihood.cli import flags


def plot(sub: ArgumentParser) -> None:
    sub.add_argument("roots", nargs="+", metavar="CHAIN_ROOT", help="a run's `output`")
    flags.output_file(sub, "FILE")
    sub.add_argument("--params", nargs="+", metavar="NAME", help="default: all sampled")
    sub.add_argument("--labels", nargs="+", metavar="TEXT", help="one for each chain")
    sub.add_argument(
        "--mark",
        **flags.ASSIGNMENTS,
        help="values to mark in place of the bundle's fiducial",
    )
    sub.add_argument(
        "--burn-in",
        type=flags.fraction,
        default=0.3,
        metavar="F",
        help="fraction of each Markov chain to skip (default: %(default)s)",
    )


def coverage(sub: ArgumentParser) -> None:
    flags.run_arguments(sub, "coverage")
    flags.mpi(sub)
    sub.add_argument(
        "--trials",
        type=flags.whole(2),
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
        type=flags.whole(16),
        default=2**17,
        metavar="N",
        help="most points of the prior to resolve a posterior with (default: %(default)s)",
    )


def check(sub: ArgumentParser) -> None:
    flags.run_arguments(sub, "check")
    sub.add_argument(
        "--strict",
        action="store_true",
        help="exit with status 1 if the fit, the prior or the bundle fails",
    )


def montepython(sub: ArgumentParser) -> None:
    sub.add_argument("run", metavar="RUN.yaml", help="a Cobaya input")
    sub.add_argument(
        "tree", type=expand_home, metavar="DIR", help="MontePython's top folder"
    )
    sub.add_argument(
        "--name", default="qg_xi", help="of the likelihood (default: %(default)s)"
    )
    flags.which_likelihood(sub)
    flags.force(sub)
