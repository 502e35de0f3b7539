"""The flags of ``measure``, in a group for each kind of file that it reads."""

import re
import textwrap
from argparse import ArgumentParser, ArgumentTypeError, BooleanOptionalAction
from collections.abc import Callable

from qg_likelihood._support.files import expand_home
from qg_likelihood.cli.flags import Adder, number, positive, whole

_FRAMES = {"c": "C", "g": "G", "e": "E"}
_FRAMES |= {"equatorial": "C", "galactic": "G", "ecliptic": "E"}


def measure(sub: ArgumentParser) -> None:
    add = Adder(sub)
    add.argument(
        "files",
        nargs="+",
        metavar="FIELD_FILE",
        help="Give series or boxes as text or .npy, picca's FITS files or a folder of "
        "them, or HEALPix maps as FITS or .npy.",
    )
    add.option(
        "--n-lags N",
        "Measure so many lags, the zero lag included. All but maps need it.",
        whole(1),
    )
    add.output_file("XI.txt")
    add.force()
    add.option("--rebin N", "Average every N pixels first.", whole(1))
    add.switch("--keep-mean", "Do not subtract the mean of each series.")
    add.switch(
        "--remove-slope",
        "Subtract a straight line from each series, and not only its mean.",
    )
    add.switch(
        "--weighted", "Weight the pixels by their noise and the fiducial's variance."
    )

    add = Adder(sub.add_argument_group("text and .npy files"))
    add.option(
        "--spacing DX",
        "The pixels are so far apart. By default the times say, or else it is 1.",
        positive,
    )
    add.switch("--periodic", "The field wraps round at its ends.")
    add.option("--dims", "A periodic field has so many dimensions.", int, choices=(1, 2, 3))
    add.option(
        "--series",
        "Say whether a table's series are its columns or its rows.",
        choices=("columns", "rows"),
    )
    add.repeated(
        "--column NAME",
        "Read only this column, by name or position from 0. Repeat it for several.",
    )
    add.option(
        "--time-column NAME",
        "This column holds the times or positions; 'none' says that none does. By "
        "default it is detected.",
    )
    add.repeated(
        "--error-column NAME",
        "This column holds the sigma of a --column; 'none' says that none does. By "
        "default it is found by its name.",
    )

    _table_flags(sub)

    add = Adder(sub.add_argument_group("picca files"))
    add.option(
        "--z-min Z", "Keep the sightlines whose mean redshift is above this.", number()
    )
    add.option("--z-max Z", "Keep those whose mean redshift is below this.", number())
    add.option("--min-snr S", "Keep the sightlines whose MEANSNR is above this.", number())

    _map_flags(sub)

    add = Adder(sub.add_argument_group("the calibration input, the run, and the weights"))
    add.option(
        "--write-input INPUT.yaml",
        "Write the input for `calibrate` to this file.",
        expand_home,
    )
    add.option(
        "--write-run RUN.yaml",
        "Write a Cobaya input too, with priors that match the range.",
        expand_home,
    )
    add.option(
        "--spectrum NAME",
        "The default is lya_pd13 for picca's files, and exponential for other series. "
        "For maps, give a table of ell and C_ell; the default is a rough power law.",
    )
    add.assignments("--params", "Give the spectrum these fiducial parameters.")
    add.intervals(
        "--range",
        "Make the error bars hold across these intervals. By default they lie around "
        "the fiducial.",
    )
    add.switch("--no-range", "Calibrate at the fiducial alone.")
    add.repeated(
        "--noise SIGMA",
        "This is the noise in a pixel, before --rebin or --nside. For a map it may be "
        "a file, or auto for the default.",
        _number_or_text,
    )
    add.option(
        "--resolution SIGMA",
        "The series were smoothed with a Gaussian of this sigma.",
        number(0),
    )
    add.option("--k-max K", "The spectrum has no power above this wavenumber.", positive)


def _table_flags(sub: ArgumentParser) -> None:
    add = Adder(sub.add_argument_group("tables with missing values or uneven times"))
    add.repeated(
        "--missing MARK",
        "Mask the values that are this number or word, as in --missing=-999. Repeat "
        "it for several. 'none' says that no other number marks a missing value.",
    )
    add.repeated(
        "--skip-line N",
        "Leave out this line of each file, counted from 1. Repeat it for several. "
        "'none' says that the first row is data, though it looks like a header or a count.",
        lambda text: None if text.lower() == "none" else whole(1)(text),
    )
    add.option(
        "--bin-times WIDTH",
        "Average the rows in even bins of time. The width is in the unit of the "
        "times; for dates, it may end in d, h, min or s.",
    )


def _map_flags(sub: ArgumentParser) -> None:
    text = textwrap.fill(
        "Each map is a tracer, and all pairs of tracers are measured. Give --mask, "
        "--remove, --beam and --noise once for all maps, or once for each. --column "
        "chooses the columns of every file; by default their names decide."
    )
    add = Adder(sub.add_argument_group("HEALPix maps", text))
    add.option(
        "--edges EDGE",
        "These bound the bins. By default they are chosen from the map.",
        number(0),
        nargs="+",
    )
    add.option(
        "--unit",
        "The unit of --edges and --beam is deg by default.",
        choices=("deg", "arcmin", "arcsec", "rad"),
    )
    add.repeated(
        "--mask FILE",
        "This map holds the pixels' weights; or say none. UNSEEN is always left out.",
    )
    add.option(
        "--kind KIND",
        "Say what all maps hold, or each in turn: temperature (the default; any "
        "scalar, as it stands), counts, their overdensity, or shear.",
        nargs="+",
        action="extend",
        choices=("temperature", "counts", "overdensity", "shear"),
    )
    add.repeated(
        "--remove",
        "Fit this to each scalar map, and take it out. The default is mean with "
        "counts, and otherwise none.",
        choices=("none", "mean", "dipole"),
    )
    add.option("--nside N", "Average the maps down to this resolution first.", whole(1))
    add.repeated(
        "--template [N=]FILE",
        "Fit each column of this file to map N, or to every scalar map, and take it "
        "out. Repeat it for several.",
        _for_a_map,
    )
    add.option(
        "--frame [FILE=]FRAME",
        "Where headers do not say, the maps' files are equatorial (C), galactic (G) "
        "or ecliptic (E): all, or each in turn. Unlike frames are rotated into one.",
        _for_a_file(_FRAMES),
        action="extend",
        default=[],
        nargs="+",
    )
    add.repeated(
        "--ordering [FILE=]ORDER",
        "Say ring (the default) or nested for maps in .npy, which cannot say.",
        _for_a_file({"ring": "ring", "nested": "nested"}),
    )
    add.repeated(
        "--mask-ordering", "Say the same for a mask.", str.lower, choices=("ring", "nested")
    )
    add.repeated("--mask-column NAME", "Read the mask from this column.")
    add.switch(
        "--flip-g1",
        "Shear is read as HEALPix's (Q, U). Give this for TreeCorr's (g1, g2), "
        "whose first component has the other sign.",
    )
    add.switch(
        "--flip-g2", "Give this for the IAU's (Q, U), unless the header says IAU already."
    )
    add.repeated(
        "--beam FWHM",
        "The maps were smoothed with this Gaussian, which the spectrum lacks.",
        number(0),
    )
    add.argument(
        "--pixel-window",
        action=BooleanOptionalAction,
        help="Say whether the spectrum needs the pixels' window. By default it does for "
        "counts, for shear, and after --nside.",
    )


def _number_or_text(text: str) -> float | str:
    is_number = re.fullmatch(r"[-+]?([\d.]+(e[-+]?\d+)?|nan|inf)", text, re.I)
    return number(0)(text) if is_number else text


def _for_a_map(text: str) -> tuple[int, str]:
    found = re.fullmatch(r"(\d+)=(.+)", text)
    return (whole(1)(found[1]), found[2]) if found else (0, text)


def _for_a_file(known: dict[str, str]) -> Callable[[str], tuple[str, str]]:
    def parse(text: str) -> tuple[str, str]:
        file, _, value = text.rpartition("=")
        if value.lower() not in known:
            raise ArgumentTypeError(f"{value!r} is none of {', '.join(known)}")
        return file, known[value.lower()]

    return parse
