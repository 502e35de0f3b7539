"""The commands and their flags."""

from argparse import ArgumentParser

from qg_likelihood.cli import flags
from qg_likelihood.files import expand_home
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
    flags.output_folder(sub, "demo")

    sub = command("init", "examples", "copy the example inputs and data to a folder")
    sub.add_argument("folder", type=expand_home, metavar="DIR")
    flags.force(sub)

    _measure_flags(command("measure", "measure", "estimate xi from a field"))

    sub = command("calibrate", "bundles", "write the bundle of a field, or of your mocks")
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

    sub = command("info", "bundles", "say what a bundle holds and how it was made")
    sub.add_argument("bundle", metavar="BUNDLE", help="a path, or toy")

    sub = command("mock", "bundles", "draw one simulated measurement")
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

    sub = command("plot", "chains", "make a triangle plot of one or more chains")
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
        help="fraction of each chain to skip (default: %(default)s)",
    )

    sub = command("coverage", "coverage", "test the error bars of a run's set-up")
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

    sub = command("check", "check", "test whether a run's best fit describes its data")
    flags.run_arguments(sub, "check")

    sub = command("montepython", "montepython", "add a run's likelihood to MontePython")
    sub.add_argument("run", metavar="RUN.yaml", help="a Cobaya input")
    sub.add_argument(
        "tree", type=expand_home, metavar="DIR", help="MontePython's top folder"
    )
    sub.add_argument(
        "--name", default="qg_xi", help="of the likelihood (default: %(default)s)"
    )
    flags.which_likelihood(sub)
    flags.force(sub)

    sub = command("paper", "paper", "remake the paper's figures and numbers")
    flags.output_folder(sub, "paper")
    sub.add_argument(
        "--only",
        nargs="+",
        metavar="FIGURE",
        help="1 to 14, box_cox, held_out or field",
    )
    flags.seed(sub)
    return parser


def _measure_flags(sub: ArgumentParser) -> None:
    sub.add_argument(
        "files", nargs="+", metavar="FIELD_FILE", help="text, .npy or picca FITS"
    )
    sub.add_argument(
        "--n-lags",
        type=flags.whole(1),
        required=True,
        metavar="N",
        help="zero lag included",
    )
    flags.output_file(sub, "XI.txt")
    flags.force(sub)
    sub.add_argument(
        "--rebin", type=flags.whole(1), metavar="N", help="average N pixels first"
    )
    sub.add_argument("--keep-mean", action="store_true", help="do not subtract each mean")

    add = sub.add_argument_group("text and .npy files").add_argument
    add(
        "--spacing",
        type=flags.number(0, strict=True),
        metavar="DX",
        help="of pixels (default: 1)",
    )
    add("--periodic", action="store_true", help="wrap round at the ends")
    add("--dims", type=int, choices=(1, 2, 3), help="of a periodic field")
    add("--series", choices=("columns", "rows"), help="how a table holds several series")
    add(
        "--column",
        action="append",
        default=[],
        metavar="NAME",
        help="read only this column, by name or position from 0; may be repeated",
    )

    add = sub.add_argument_group("picca files").add_argument
    add("--z-min", type=flags.number(), metavar="Z", help="of a sightline's mean redshift")
    add("--z-max", type=flags.number(), metavar="Z")
    add("--min-snr", type=flags.number(), metavar="S", help="of a sightline's MEANSNR")

    add = sub.add_argument_group("the calibration input").add_argument
    add("--write-input", type=expand_home, metavar="INPUT.yaml", help="write it here")
    add("--spectrum", metavar="NAME", help="default: lya_pd13 for picca, else exponential")
    add("--params", **flags.ASSIGNMENTS, help="the fiducial")
    add("--noise", type=flags.number(0), metavar="SIGMA", help="in a pixel, before --rebin")
    add("--resolution", type=flags.number(0), metavar="SIGMA", help="of a Gaussian")
    add(
        "--k-max",
        type=flags.number(0, strict=True),
        metavar="K",
        help="highest k with power",
    )
