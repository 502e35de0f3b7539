"""The commands, with their flags and their help. It imports none of their work."""

import textwrap
from argparse import ArgumentParser, RawDescriptionHelpFormatter
from collections.abc import Callable
from typing import NamedTuple

from qg_likelihood._support.files import expand_home
from qg_likelihood.cli.flags import Adder, fraction, positive, refuse_repeats, whole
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
    refuse_repeats(parser)
    parser.add_argument("-h", "--help", action="help", help="Show this help and exit.")
    return parser


def _demo(sub: ArgumentParser) -> None:
    Adder(sub).output_folder("demo")


def _init(sub: ArgumentParser) -> None:
    add = Adder(sub)
    add.argument("folder", type=expand_home, metavar="DIR", help="Write into this folder.")
    add.option(
        "--from SURVEY_FILE",
        "In place of the examples, write the calibration input and the run for this "
        "2pt-FITS or SACC file.",
        dest="survey",
    )
    add.force()


def _paper(sub: ArgumentParser) -> None:
    add = Adder(sub)
    add.output_folder("paper")
    add.option(
        "--only FIGURE", "Make only these: 1 to 14, box_cox, held_out or field.", nargs="+"
    )
    add.seed()


def _calibrate(sub: ArgumentParser) -> None:
    add = Adder(sub)
    add.argument(
        "input",
        nargs="?",
        metavar="INPUT.yaml",
        help="This is the calibration input. With --at, an earlier bundle will do.",
    )
    add.option(
        "--at RUN.yaml",
        "Take the fiducial from this run's theory, at its ref values. The input then "
        "needs no spectrum, and the run's bundle need not exist yet.",
    )
    add.assignments("--params", "With --at, use these in place of ref values.")
    add.switch("--no-test-maps", "Do not test a masked field's model on simulated maps.")
    add.option("--mocks FILE", "Fit to simulated xi, one realisation a row.")
    add.option(
        "--theory FILE",
        "Make a range from the mocks, given the mean xi of each, row by row.",
    )
    add.option("--over RUN.yaml", "Make a range by simulating this run's prior.")
    add.intervals(
        "--range",
        "Simulate across these intervals, as `range` in the input does. With --over, "
        "they replace these parameters' priors.",
    )
    add.which_likelihood()
    add.option(
        "--simulations N",
        "With --over, simulate so many. The default is the input's realisations up "
        "to 40000, or 20000 without an input.",
        whole(1),
    )
    add.option(
        "--spacing DX", "The mocks' lags are so far apart. The default is 1.", positive
    )
    add.option("--n-lags N", "Use only so many of the mocks' lags.", whole(2))
    add.option("--column NAME", "The mocks' zero lag is in this column, and not the first.")
    add.output_file("BUNDLE.npz")
    add.force()
    add.mpi()


def _info(sub: ArgumentParser) -> None:
    sub.add_argument("bundle", metavar="BUNDLE", help="This is a path, or toy.")


def _mock(sub: ArgumentParser) -> None:
    add = Adder(sub)
    add.argument("bundle", metavar="BUNDLE", help="This is a path, or toy.")
    add.assignments("--params", "Use these in place of the bundle's fiducial parameters.")
    add.option("--seed", "By default a new seed is drawn, and kept in the file.", whole(0))
    add.output_file("XI.txt")
    add.force()


def _plot(sub: ArgumentParser) -> None:
    add = Adder(sub)
    add.argument(
        "roots",
        nargs="+",
        metavar="CHAIN_ROOT",
        help="Give the `output` of each Cobaya run.",
    )
    add.output_file("FILE")
    add.option(
        "--params NAME",
        "Plot these parameters. The default is all that were sampled.",
        nargs="+",
    )
    add.option("--labels TEXT", "Name each chain so in the legend.", nargs="+")
    add.assignments("--mark", "Mark these values, in place of the bundle's fiducial.")
    add.option(
        "--burn-in F",
        "Skip this fraction of each Markov chain. The default is %(default)s.",
        fraction,
        default=0.3,
    )


def _coverage(sub: ArgumentParser) -> None:
    add = Adder(sub)
    add.run_arguments("coverage")
    add.mpi()
    add.option(
        "--trials N",
        "Simulate so many measurements. The default is %(default)s.",
        whole(2),
        default=1000,
    )
    add.option(
        "--forms FORM",
        "Test these forms, or `all`. By default, saddlepoint is tested only if the "
        "run uses it, and on a survey it then takes the place of tilted.",
        nargs="+",
    )
    add.option(
        "--max-points N",
        "Resolve each posterior with at most so many points of the prior. The "
        "default is %(default)s.",
        whole(16),
        default=2**17,
    )


def _check(sub: ArgumentParser) -> None:
    add = Adder(sub)
    add.run_arguments("check")
    add.switch(
        "--strict", "Exit with status 1 if the fit, the prior or the bundle fails its test."
    )


def _montepython(sub: ArgumentParser) -> None:
    add = Adder(sub)
    add.run()
    add.argument(
        "tree", type=expand_home, metavar="DIR", help="This is MontePython's top folder."
    )
    add.option(
        "--name",
        "MontePython will know the likelihood by this. The default is %(default)s.",
        default="qg_xi",
    )
    add.which_likelihood()
    add.force()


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
