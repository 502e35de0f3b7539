"""The command ``measure``."""

import re
from argparse import Namespace
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from qg_likelihood._support.files import expand_home, find, is_fits, write_all
from qg_likelihood.cli.flags import refuse
from qg_likelihood.cli.measure import input_file
from qg_likelihood.cli.measure.forests import measure_forests
from qg_likelihood.cli.measure.input_file import Files
from qg_likelihood.cli.measure.maps import measure_maps
from qg_likelihood.cli.measure.series import measure_boxes, measure_series
from qg_likelihood.cli.output import format_xi, showing_notes
from qg_likelihood.errors import InputError, naming
from qg_likelihood.readers.healpix import is_healpix
from qg_likelihood.readers.picca import fits_files_in

_OF_THE_MODEL = ("spectrum", "params", "noise", "resolution", "k_max")
_OF_A_MAPS_MODEL = ("spectrum", "params", "noise", "beam", "pixel_window")
_FOR_MAPS = (
    *("unit", "kind", "remove", "nside", "ordering", "mask_ordering", "mask_column"),
    *("flip_g1", "flip_g2", "beam", "pixel_window", "template", "frame"),
)
_FOR_LAGS = (
    *("n_lags", "rebin", "keep_mean", "remove_slope", "weighted", "spacing", "periodic"),
    *("dims", "series", "time_column", "error_column", "z_min", "z_max", "min_snr"),
    *("no_range", "resolution", "k_max", "skip_line", "bin_times"),
)
_MOST_NAMES = 20  # of files, in the header of the output


def measure(args: Namespace) -> None:
    """Estimate ξ. Nothing is written unless all that was asked for can be."""
    paths = [path for name in args.files for path in _files(name)]
    if len(set(paths)) < len(paths) and len(args.mask) < 2:
        raise InputError("the same file is named twice; name each once.")
    if args.write_run and not args.write_input:
        args.write_input = args.write_run.with_name(f"{args.write_run.stem}_input.yaml")
    _check_distinct(paths, filter(None, [args.output, args.write_input, args.write_run]))
    with showing_notes():
        if args.edges or args.mask or is_healpix(paths[0]):
            notes, files = _of_maps(paths, args)
        elif args.n_lags:
            notes, files = _of_lags(paths, args)
        else:
            with naming("give --n-lags, unless these are HEALPix maps. If they are"):
                notes, files = _of_maps(paths, args)
    _check_distinct(paths, [path for path, _ in files])
    write_all(dict(files), overwrite=args.force)
    print(*notes, *(f"Wrote {path}" for path, _ in files), sep="\n")
    if args.write_run:
        print("Next:", *input_file.next_commands(args), sep="\n")


def _of_maps(paths: list[Path], args: Namespace) -> tuple[list[str], Files]:
    refuse(args, _FOR_LAGS, "for a HEALPix map")
    if not args.write_input:
        refuse(args, _OF_A_MAPS_MODEL, "without --write-input")
    if not args.write_run:
        refuse(args, ["range"], "for a map without --write-run")
    if "shear" not in (args.kind or ()):
        refuse(args, ("flip_g1", "flip_g2"), "without --kind shear")
    if set(args.kind or ()) == {"counts"}:
        refuse(args, ["noise"], "for counts, whose noise follows from their density")
    if not args.mask:
        refuse(args, ("mask_ordering", "mask_column"), "without --mask")
    for mark in set(args.missing) - {"none"}:
        if not re.fullmatch(r"[-+]?(nan|inf|(\d+\.?|\.\d)\d*(e[-+]?\d+)?)", mark, re.I):
            raise InputError(f"a map holds only numbers, so --missing cannot be {mark!r}.")
    measured = measure_maps(paths, args)
    header = [_title(paths), *measured.notes]
    files = [(args.output, measured.formatted(args.output, header))]
    if args.write_input:
        files += input_file.files_for_maps(measured, args)
    _check_distinct(measured.files, [path for path, _ in files])
    return measured.notes, files


def _of_lags(paths: list[Path], args: Namespace) -> tuple[list[str], Files]:
    refuse(args, _FOR_MAPS, "unless the files are HEALPix maps")
    if len(args.noise) > 1 or not all(isinstance(sigma, float) for sigma in args.noise):
        raise InputError("--noise is one number for all series; give it once.")
    args.noise = args.noise[0] if args.noise else None
    if not (args.write_input or args.weighted):
        refuse(args, _OF_THE_MODEL, "without --write-input or --weighted")
    if not args.write_input:
        refuse(args, ("range", "no_range"), "without --write-input")
    if args.no_range:
        refuse(args, ["range"], "with --no-range")
    if args.remove_slope:
        refuse(args, ["keep_mean"], "with --remove-slope")
    if _are_fits(paths):
        method = measure_forests
    elif args.periodic or (args.dims or 1) > 1:
        refuse(args, ("weighted", "remove_slope"), "for a periodic field")
        method = measure_boxes
    else:
        method = measure_series
    spacing, xi, notes, field = method(paths, args)
    header = [_title(paths), *notes]
    separations = np.arange(len(xi), dtype=np.float64) * spacing
    files = [(args.output, format_xi(args.output, [separations, xi], header))]
    return notes, files + (input_file.files_for_lags(field, xi, args) if field else [])


def _title(paths: list[Path]) -> str:
    names = ", ".join(path.name for path in paths[:_MOST_NAMES])
    if len(paths) > _MOST_NAMES:
        names += f" and {len(paths) - _MOST_NAMES} more files"
    return f"Measured by qg-likelihood from {names}"


def _files(name: str) -> list[Path]:
    folder = expand_home(name)
    found = fits_files_in(folder) if folder.is_dir() else [name]
    return [find(path, "field file") for path in found]


def _check_distinct(paths: Iterable[Path], outputs: Iterable[Path]) -> None:
    written = [path.resolve() for path in outputs]
    if len(set(written)) < len(written):
        raise InputError("the same file is named twice; name each once.")
    if set(written) & set(paths):
        raise InputError("the output would replace the field; choose another name.")


def _are_fits(paths: list[Path]) -> bool:
    kinds = {is_fits(path): path for path in paths}
    if len(kinds) > 1:
        raise InputError(
            f"{kinds[True]} is a FITS file, but {kinds[False]} is not. Measure them apart."
        )
    return True in kinds
