"""The flags of ``measure``, in a group for each kind of file that it reads."""

import re
import textwrap
from argparse import ArgumentParser, ArgumentTypeError, BooleanOptionalAction
from collections.abc import Callable
from typing import Any

from qg_likelihood._support.files import expand_home
from qg_likelihood.cli import flags

#: For a flag that may be repeated.
_EACH: dict[str, Any] = {"action": "append", "default": []}


def measure(sub: ArgumentParser) -> None:
    sub.add_argument(
        "files",
        nargs="+",
        metavar="FIELD_FILE",
        help="Give series or boxes as text or .npy, picca's FITS files or a folder of "
        "them, or HEALPix maps as FITS or .npy.",
    )
    sub.add_argument(
        "--n-lags",
        type=flags.whole(1),
        metavar="N",
        help="Measure so many lags, the zero lag included. All but maps need it.",
    )
    flags.output_file(sub, "XI.txt")
    flags.force(sub)
    sub.add_argument(
        "--rebin", type=flags.whole(1), metavar="N", help="Average every N pixels first."
    )
    sub.add_argument(
        "--keep-mean", action="store_true", help="Do not subtract the mean of each series."
    )
    sub.add_argument(
        "--remove-slope",
        action="store_true",
        help="Subtract a straight line from each series, and not only its mean.",
    )
    sub.add_argument(
        "--weighted",
        action="store_true",
        help="Weight the pixels by their noise and the fiducial's variance.",
    )

    add = sub.add_argument_group("text and .npy files").add_argument
    add(
        "--spacing",
        type=flags.number(0, strict=True),
        metavar="DX",
        help="The pixels are so far apart. By default the times say, or else it is 1.",
    )
    add("--periodic", action="store_true", help="The field wraps round at its ends.")
    add(
        "--dims",
        type=int,
        choices=(1, 2, 3),
        help="A periodic field has so many dimensions.",
    )
    add(
        "--series",
        choices=("columns", "rows"),
        help="Say whether a table's series are its columns or its rows.",
    )
    add(
        "--column",
        **_EACH,
        metavar="NAME",
        help="Read only this column, by name or position from 0. Repeat it for several.",
    )
    add(
        "--time-column",
        metavar="NAME",
        help="This column holds the times or positions; 'none' says that none does. By "
        "default it is detected.",
    )
    add(
        "--error-column",
        **_EACH,
        metavar="NAME",
        help="This column holds the sigma of a --column; 'none' says that none does. By "
        "default it is found by its name.",
    )

    _table_flags(sub)

    add = sub.add_argument_group("picca files").add_argument
    add(
        "--z-min",
        type=flags.number(),
        metavar="Z",
        help="Keep the sightlines whose mean redshift is above this.",
    )
    add(
        "--z-max",
        type=flags.number(),
        metavar="Z",
        help="Keep those whose mean redshift is below this.",
    )
    add(
        "--min-snr",
        type=flags.number(),
        metavar="S",
        help="Keep the sightlines whose MEANSNR is above this.",
    )

    _map_flags(sub)

    add = sub.add_argument_group(
        "the calibration input, the run, and the weights"
    ).add_argument
    add(
        "--write-input",
        type=expand_home,
        metavar="INPUT.yaml",
        help="Write the input for `calibrate` to this file.",
    )
    add(
        "--write-run",
        type=expand_home,
        metavar="RUN.yaml",
        help="Write a Cobaya input too, with priors that match the range.",
    )
    add(
        "--spectrum",
        metavar="NAME",
        help="The default is lya_pd13 for picca's files, and exponential for other series. "
        "For maps, give a table of ell and C_ell; the default is a rough power law.",
    )
    add(
        "--params", **flags.ASSIGNMENTS, help="Give the spectrum these fiducial parameters."
    )
    add(
        "--range",
        **flags.INTERVALS,
        help="Make the error bars hold across these intervals. By default they lie around "
        "the fiducial.",
    )
    add("--no-range", action="store_true", help="Calibrate at the fiducial alone.")
    add(
        "--noise",
        **_EACH,
        type=_number_or_text,
        metavar="SIGMA",
        help="This is the noise in a pixel, before --rebin or --nside. For a map it may be "
        "a file, or auto for the default.",
    )
    add(
        "--resolution",
        type=flags.number(0),
        metavar="SIGMA",
        help="The series were smoothed with a Gaussian of this sigma.",
    )
    add(
        "--k-max",
        type=flags.number(0, strict=True),
        metavar="K",
        help="The spectrum has no power above this wavenumber.",
    )


def _table_flags(sub: ArgumentParser) -> None:
    add = sub.add_argument_group("tables with missing values or uneven times").add_argument
    add(
        "--missing",
        **_EACH,
        metavar="MARK",
        help="Mask the values that are this number or word, as in --missing=-999. Repeat "
        "it for several. 'none' says that no other number marks a missing value.",
    )
    add(
        "--skip-line",
        **_EACH,
        type=lambda text: None if text.lower() == "none" else flags.whole(1)(text),
        metavar="N",
        help="Leave out this line of each file, counted from 1. Repeat it for several. "
        "'none' says that the first row is data, though it looks like a header or a count.",
    )
    add(
        "--bin-times",
        metavar="WIDTH",
        help="Average the rows in even bins of time. The width is in the unit of the "
        "times; for dates, it may end in d, h, min or s.",
    )


def _map_flags(sub: ArgumentParser) -> None:
    add = sub.add_argument_group(
        "HEALPix maps",
        textwrap.fill(
            "Each map is a tracer, and all pairs of tracers are measured. Give --mask, "
            "--remove, --beam and --noise once for all maps, or once for each. --column "
            "chooses the columns of every file; by default their names decide."
        ),
    ).add_argument
    add(
        "--edges",
        nargs="+",
        type=flags.number(0),
        metavar="EDGE",
        help="These bound the bins. By default they are chosen from the map.",
    )
    add(
        "--unit",
        choices=("deg", "arcmin", "arcsec", "rad"),
        help="The unit of --edges and --beam is deg by default.",
    )
    add(
        "--mask",
        **_EACH,
        metavar="FILE",
        help="This map holds the pixels' weights; or say none. UNSEEN is always left out.",
    )
    add(
        "--kind",
        nargs="+",
        action="extend",
        choices=("temperature", "counts", "overdensity", "shear"),
        metavar="KIND",
        help="Say what all maps hold, or each in turn: temperature (the default; any "
        "scalar, as it stands), counts, their overdensity, or shear.",
    )
    add(
        "--remove",
        **_EACH,
        choices=("none", "mean", "dipole"),
        help="Fit this to each scalar map, and take it out. The default is mean with "
        "counts, and otherwise none.",
    )
    add(
        "--nside",
        type=flags.whole(1),
        metavar="N",
        help="Average the maps down to this resolution first.",
    )
    add(
        "--template",
        **_EACH,
        type=_for_a_map,
        metavar="[N=]FILE",
        help="Fit each column of this file to map N, or to every scalar map, and take it "
        "out. Repeat it for several.",
    )
    add(
        "--frame",
        action="extend",
        default=[],
        nargs="+",
        type=_for_a_file(
            {
                "c": "C",
                "g": "G",
                "e": "E",
                "equatorial": "C",
                "galactic": "G",
                "ecliptic": "E",
            }
        ),
        metavar="[FILE=]FRAME",
        help="Where headers do not say, the maps' files are equatorial (C), galactic (G) "
        "or ecliptic (E): all, or each in turn. Unlike frames are rotated into one.",
    )
    add(
        "--ordering",
        **_EACH,
        type=_for_a_file({"ring": "ring", "nested": "nested"}),
        metavar="[FILE=]ORDER",
        help="Say ring (the default) or nested for maps in .npy, which cannot say.",
    )
    add(
        "--mask-ordering",
        **_EACH,
        type=str.lower,
        choices=("ring", "nested"),
        help="Say the same for a mask.",
    )
    add("--mask-column", **_EACH, metavar="NAME", help="Read the mask from this column.")
    add(
        "--flip-g1",
        action="store_true",
        help="Shear is read as HEALPix's (Q, U). Give this for TreeCorr's (g1, g2), "
        "whose first component has the other sign.",
    )
    add(
        "--flip-g2",
        action="store_true",
        help="Give this for the IAU's (Q, U), unless the header says IAU already.",
    )
    add(
        "--beam",
        **_EACH,
        type=flags.number(0),
        metavar="FWHM",
        help="The maps were smoothed with this Gaussian, which the spectrum lacks.",
    )
    add(
        "--pixel-window",
        action=BooleanOptionalAction,
        help="Say whether the spectrum needs the pixels' window. By default it does for "
        "counts, for shear, and after --nside.",
    )


def _number_or_text(text: str) -> float | str:
    is_number = re.fullmatch(r"[-+]?([\d.]+(e[-+]?\d+)?|nan|inf)", text, re.I)
    return flags.number(0)(text) if is_number else text


def _for_a_map(text: str) -> tuple[int, str]:
    found = re.fullmatch(r"(\d+)=(.+)", text)
    return (flags.whole(1)(found[1]), found[2]) if found else (0, text)


def _for_a_file(known: dict[str, str]) -> Callable[[str], tuple[str, str]]:
    def parse(text: str) -> tuple[str, str]:
        file, _, value = text.rpartition("=")
        if value.lower() not in known:
            raise ArgumentTypeError(f"{value!r} is none of {', '.join(known)}")
        return file, known[value.lower()]

    return parse
