"""The command ``measure``."""

from argparse import Namespace

import numpy as np

from qg_likelihood._support.files import find, write_all
from qg_likelihood.cli.measure.common import refuse
from qg_likelihood.cli.measure.forests import measure_forests
from qg_likelihood.cli.measure.input_file import calibration_input
from qg_likelihood.cli.measure.tables import measure_boxes, measure_series
from qg_likelihood.cli.output import showing_notes
from qg_likelihood.errors import InputError
from qg_likelihood.readers.measured_xi import format_measurement
from qg_likelihood.readers.picca import is_fits


def measure(args: Namespace) -> None:
    """Estimate ξ. Nothing is written unless all that was asked for can be."""
    paths = [find(name, "field file") for name in args.files]
    if len(set(paths)) < len(paths) or args.output == args.write_input:
        raise InputError("the same file is named twice; name each once.")
    if {args.output.resolve(), args.write_input and args.write_input.resolve()} & set(
        paths
    ):
        raise InputError("the output would replace the field; choose another name.")
    if not args.write_input:
        refuse(
            args,
            ("spectrum", "params", "noise", "resolution", "k_max"),
            "without --write-input",
        )
    picca = all(map(is_fits, paths))
    periodic = args.periodic or (args.dims or 1) > 1
    method = measure_forests if picca else measure_boxes if periodic else measure_series
    with showing_notes():
        spacing, xi, notes, field = method(paths, args)

    header = [f"Measured by qg-likelihood from {', '.join(p.name for p in paths)}", *notes]
    separations = np.arange(len(xi), dtype=np.float64) * spacing
    content = {args.output: format_measurement(args.output, separations, xi, header)}
    if field:
        content[args.write_input] = calibration_input(field, xi, args, picca)
    write_all(content, overwrite=args.force)
    print(*notes, *(f"Wrote {path}" for path in content), sep="\n")
