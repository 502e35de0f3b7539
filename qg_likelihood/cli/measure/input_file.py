"""The calibration input that ``--write-input`` writes."""

from argparse import Namespace
from pathlib import Path

from qg_likelihood._support.arrays import Array
from qg_likelihood._support.options import format_yaml
from qg_likelihood.bundle.recipe import SpectrumRecipe
from qg_likelihood.cli.measure.fiducial import fiducial
from qg_likelihood.fields import LagField


def calibration_input(field: LagField, xi: Array, args: Namespace) -> dict[Path, bytes]:
    """The YAML file, and any file that it names."""
    path: Path = args.write_input
    block = {"spectrum": fiducial(field, xi, args)[0], "n_lags": field.n_lags}
    recipe = SpectrumRecipe.from_options(block | {"field": field.to_options()})
    described, files = field.to_files(path.stem)
    block |= {"realisations": recipe.realisations, "seed": 0, "field": described}
    comment = (
        f"The field of {args.output.name}. Put `spectrum` near the fit that you expect."
    )
    beside = {path.with_name(name): content for name, content in files.items()}
    return {path: format_yaml(block, comment)} | beside
