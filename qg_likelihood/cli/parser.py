"""The commands, with their flags and their help. It imports none of their work."""

import textwrap
from argparse import ArgumentParser, RawDescriptionHelpFormatter
from collections.abc import Callable
from typing import NamedTuple

from qg_likelihood._support.files import expand_home
from qg_likelihood.cli import flags
from qg_likelihood.cli.measure_flags import measure
from qg_likelihood.version import __version__


class _Command(NamedTuple):
    """`cli.main` runs the function of the command's name in its `module`."""

    module: str
    add_flags: Callable[[ArgumentParser], None]
    summary: str
    details: str
    examples: list[str]


def build_parser() -> ArgumentParser:
    """The parser of ``qg-likelihood``."""
    parser = _parser(
        ArgumentParser,
        "Fit two-point correlation functions with likelihoods that are not Gaussian. These "
        "commands prepare a fit and test it, and Cobaya runs its chains. Each has its own "
        "--help.",
        [
            "qg-likelihood init my_fit && cd my_fit",
            "cobaya-run yaml/measured.yaml",
            "qg-likelihood plot chains/measured -o triangle.pdf",
        ],
        prog="qg-likelihood",
    )
    parser.add_argument(
        "--version",
        action="version",
        version=f"%(prog)s {__version__}",
        help="Show the version and exit.",
    )
    commands = parser.add_subparsers(
        title="commands", dest="command", required=True, metavar="COMMAND"
    )
    for name, command in COMMANDS.items():
        sub = _parser(
            commands.add_parser,
            f"{command.summary} {command.details}",
            [f"qg-likelihood {name} {example}" for example in command.examples],
            name=name,
            help=command.summary,
        )
        sub.set_defaults(module=command.module)
        command.add_flags(sub)
    return parser


def _parser(
    make: Callable[..., ArgumentParser], description: str, examples: list[str], **rest: str
) -> ArgumentParser:
    """A parser whose help ends with examples, which must not be wrapped."""
    parser = make(
        description=textwrap.fill(description, 78, break_on_hyphens=False),
        epilog="\n  ".join(["examples:", *examples]),
        formatter_class=RawDescriptionHelpFormatter,
        allow_abbrev=False,
        add_help=False,
        **rest,
    )
    flags.refuse_repeats(parser)
    parser.add_argument("-h", "--help", action="help", help="Show this help and exit.")
    return parser


def _demo(sub: ArgumentParser) -> None:
    flags.output_folder(sub, "demo")


def _init(sub: ArgumentParser) -> None:
    sub.add_argument(
        "folder", type=expand_home, metavar="DIR", help="Write into this folder."
    )
    sub.add_argument(
        "--from",
        dest="survey",
        metavar="SURVEY_FILE",
        help="In place of the examples, write the calibration input and the run for this "
        "2pt-FITS or SACC file.",
    )
    flags.force(sub)


def _paper(sub: ArgumentParser) -> None:
    flags.output_folder(sub, "paper")
    sub.add_argument(
        "--only",
        nargs="+",
        metavar="FIGURE",
        help="Make only these: 1 to 14, box_cox, held_out or field.",
    )
    flags.seed(sub)


def _calibrate(sub: ArgumentParser) -> None:
    sub.add_argument(
        "input",
        nargs="?",
        metavar="INPUT.yaml",
        help="This is the calibration input. With --at, an earlier bundle will do.",
    )
    sub.add_argument(
        "--at",
        metavar="RUN.yaml",
        help="Take the fiducial from this run's theory, at its ref values. The input then "
        "needs no spectrum, and the run's bundle need not exist yet.",
    )
    sub.add_argument(
        "--params", **flags.ASSIGNMENTS, help="With --at, use these in place of ref values."
    )
    sub.add_argument(
        "--no-test-maps",
        action="store_true",
        help="Do not test a masked field's model on simulated maps.",
    )
    sub.add_argument(
        "--mocks", metavar="FILE", help="Fit to simulated xi, one realisation a row."
    )
    sub.add_argument(
        "--theory",
        metavar="FILE",
        help="Make a range from the mocks, given the mean xi of each, row by row.",
    )
    sub.add_argument(
        "--over", metavar="RUN.yaml", help="Make a range by simulating this run's prior."
    )
    sub.add_argument(
        "--range",
        **flags.INTERVALS,
        help="Simulate across these intervals, as `range` in the input does. With --over, "
        "they replace these parameters' priors.",
    )
    flags.which_likelihood(sub)
    sub.add_argument(
        "--simulations",
        type=flags.whole(1),
        metavar="N",
        help="With --over, simulate so many. The default is the input's realisations up "
        "to 40000, or 20000 without an input.",
    )
    sub.add_argument(
        "--spacing",
        type=flags.number(0, strict=True),
        metavar="DX",
        help="The mocks' lags are so far apart. The default is 1.",
    )
    sub.add_argument(
        "--n-lags",
        type=flags.whole(2),
        metavar="N",
        help="Use only so many of the mocks' lags.",
    )
    sub.add_argument(
        "--column",
        metavar="NAME",
        help="The mocks' zero lag is in this column, and not the first.",
    )
    flags.output_file(sub, "BUNDLE.npz")
    flags.force(sub)
    flags.mpi(sub)


def _info(sub: ArgumentParser) -> None:
    sub.add_argument("bundle", metavar="BUNDLE", help="This is a path, or toy.")


def _mock(sub: ArgumentParser) -> None:
    sub.add_argument("bundle", metavar="BUNDLE", help="This is a path, or toy.")
    sub.add_argument(
        "--params",
        **flags.ASSIGNMENTS,
        help="Use these in place of the bundle's fiducial parameters.",
    )
    sub.add_argument(
        "--seed",
        type=flags.whole(0),
        help="By default a new seed is drawn, and kept in the file.",
    )
    flags.output_file(sub, "XI.txt")
    flags.force(sub)


def _plot(sub: ArgumentParser) -> None:
    sub.add_argument(
        "roots",
        nargs="+",
        metavar="CHAIN_ROOT",
        help="Give the `output` of each Cobaya run.",
    )
    flags.output_file(sub, "FILE")
    sub.add_argument(
        "--params",
        nargs="+",
        metavar="NAME",
        help="Plot these parameters. The default is all that were sampled.",
    )
    sub.add_argument(
        "--labels", nargs="+", metavar="TEXT", help="Name each chain so in the legend."
    )
    sub.add_argument(
        "--mark",
        **flags.ASSIGNMENTS,
        help="Mark these values, in place of the bundle's fiducial.",
    )
    sub.add_argument(
        "--burn-in",
        type=flags.fraction,
        default=0.3,
        metavar="F",
        help="Skip this fraction of each Markov chain. The default is %(default)s.",
    )


def _coverage(sub: ArgumentParser) -> None:
    flags.run_arguments(sub, "coverage")
    flags.mpi(sub)
    sub.add_argument(
        "--trials",
        type=flags.whole(2),
        default=1000,
        metavar="N",
        help="Simulate so many measurements. The default is %(default)s.",
    )
    sub.add_argument(
        "--forms",
        nargs="+",
        metavar="FORM",
        help="Test these forms, or `all`. By default, saddlepoint is tested only if the "
        "run uses it, and on a survey it then takes the place of tilted.",
    )
    sub.add_argument(
        "--max-points",
        type=flags.whole(16),
        default=2**17,
        metavar="N",
        help="Resolve each posterior with at most so many points of the prior. The "
        "default is %(default)s.",
    )


def _check(sub: ArgumentParser) -> None:
    flags.run_arguments(sub, "check")
    sub.add_argument(
        "--strict",
        action="store_true",
        help="Exit with status 1 if the fit, the prior or the bundle fails its test.",
    )


def _montepython(sub: ArgumentParser) -> None:
    flags.run(sub)
    sub.add_argument(
        "tree", type=expand_home, metavar="DIR", help="This is MontePython's top folder."
    )
    sub.add_argument(
        "--name",
        default="qg_xi",
        help="MontePython will know the likelihood by this. The default is %(default)s.",
    )
    flags.which_likelihood(sub)
    flags.force(sub)


COMMANDS = {
    "demo": _Command(
        "demo",
        _demo,
        "Run the paper's two chains, and plot them.",
        "They forecast a toy spectrum's amplitude and width, with the Gaussian and with "
        "the quasi-Gaussian likelihood (Wilking & Schneider 2013, section 4).",
        ["-o demo"],
    ),
    "init": _Command(
        "examples",
        _init,
        "Copy the example inputs and data to a folder.",
        "With --from, write the inputs for a survey's own file instead.",
        ["my_fit", "my_survey --from 2pt.fits"],
    ),
    "measure": _Command(
        "measure",
        measure,
        "Estimate xi from series, boxes, spectra or maps.",
        "It can also write the inputs that calibrate and fit that same measurement.",
        [
            "curve.csv --n-lags 12 -o xi.txt --write-input field.yaml",
            "map.fits --mask mask.fits --edges 2 5 10 20 -o xi.txt",
        ],
    ),
    "calibrate": _Command(
        "bundles",
        _calibrate,
        "Make the bundle of a field, or of your mocks.",
        "A bundle is the file that tells the likelihood how xi was measured, and how it "
        "scatters.",
        [
            "yaml/calibrate_wtheta.yaml -o wtheta.npz",
            "field.yaml --at run.yaml -o survey.npz",
            "--mocks mocks.txt --spacing 1.5 -o mocks.npz",
        ],
    ),
    "info": _Command(
        "bundles",
        _info,
        "Say what a bundle holds, and how it was made.",
        "The paper's toy model comes with the package.",
        ["toy"],
    ),
    "mock": _Command(
        "bundles",
        _mock,
        "Simulate one measurement of xi.",
        "The file can be the `data` of a run.",
        ["toy --params A=1.4 k0=0.9 --seed 1 -o xi.txt"],
    ),
    "plot": _Command(
        "chains",
        _plot,
        "Make a triangle plot of one or more chains.",
        "It also prints each parameter's mean and standard deviation.",
        ["chains/gaussian chains/quasi_gaussian -o triangle.pdf"],
    ),
    "coverage": _Command(
        "coverage",
        _coverage,
        "Test whether a run's error bars can be trusted.",
        "It draws truths from the prior, simulates a measurement of each, and counts how "
        "often each form's 68% and 95% regions hold the truth. It needs no chain.",
        ["yaml/measured.yaml --trials 500 --forms gaussian quasi_gaussian"],
    ),
    "check": _Command(
        "check",
        _check,
        "Test whether a run's best fit describes its data.",
        "It also says whether the bundle holds there, and whether the Gaussian would have "
        "given the same answer. It needs no chain.",
        ["yaml/measured.yaml"],
    ),
    "montepython": _Command(
        "montepython",
        _montepython,
        "Add a run's likelihood to MontePython.",
        "It writes the likelihood's files into MontePython's own folder.",
        ["yaml/measured.yaml montepython_public"],
    ),
    "paper": _Command(
        "paper",
        _paper,
        "Remake the paper's figures and numbers.",
        "The paper is Wilking & Schneider 2013, A&A 556, A70.",
        ["--only 10 11 -o paper"],
    ),
}
