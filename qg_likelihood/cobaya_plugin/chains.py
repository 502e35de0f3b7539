"""Chains that Cobaya wrote, read through GetDist."""

import logging
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import getdist
import numpy as np
import yaml
from cobaya.output import OutputReadOnly
from getdist.chains import WeightedSampleError, chainFiles
from getdist.yaml_tools import InputSyntaxError, yaml_load_file

from qg_likelihood._support.files import expand_home
from qg_likelihood.bundle import Bundle
from qg_likelihood.errors import InputError, logger
from qg_likelihood.forms import FORMS

_FEWEST_POINTS = 30  # GetDist cannot estimate a density from many fewer
_UNREADABLE = (
    OSError,
    ValueError,
    IndexError,
    WeightedSampleError,
    InputSyntaxError,
    yaml.YAMLError,
)


@dataclass(frozen=True)
class Chain:
    """The posterior samples of one run, and the options of its `QGLikelihood` blocks."""

    root: Path
    samples: getdist.MCSamples
    likelihoods: list[dict[str, Any]]

    @classmethod
    def load(cls, root: str, burn_in: float) -> Self:
        """Read a run by its ``output`` prefix, or by the name of one of its files.

        Only a Markov chain loses the fraction `burn_in`. A tempered one is cooled.
        """
        prefix = _prefix(root)
        logging.root.addFilter(_is_no_outlier_fraction)
        try:
            updated = Path(OutputReadOnly(prefix).file_updated)
            info = yaml_load_file(str(updated)) if updated.is_file() else {}
            if "evaluate" in info.get("sampler", ()):
                raise InputError(
                    f"{prefix} holds the points of `evaluate`, which do not follow the "
                    f"posterior. Run a sampler such as mcmc."
                )
            samples = _read_samples(prefix, burn_in)
        except InputError:
            raise
        except _UNREADABLE as error:
            raise InputError(
                f"cannot read a chain at {prefix} ({error}). Give the `output` of a Cobaya "
                f"run that has written samples, such as chains/measured."
            ) from None
        finally:
            logging.root.removeFilter(_is_no_outlier_fraction)
        # By their options, since neither a subclass nor `external` is named in the file.
        blocks = [
            block
            for block in info.get("likelihood", {}).values()
            if isinstance(block, Mapping)
            and "bundle" in block
            and block.get("form") in FORMS
        ]
        return cls(Path(prefix), samples, [*map(dict, blocks)])

    @property
    def names(self) -> list[str]:
        """All the parameters."""
        return self.samples.getParamNames().list()

    @property
    def sampled(self) -> list[str]:
        """The parameters that are not derived."""
        return self.samples.getParamNames().getRunningNames()

    def fiducial(self) -> dict[str, float]:
        """The fiducial parameters of the first bundle, if it can still be found."""
        try:
            for block in self.likelihoods:
                return dict(Bundle.load(block["bundle"]).recipe.fiducial)
        except InputError as error:
            logger.warning("The fiducial is not marked (use --mark): %s", error)
        return {}


def _prefix(root: str) -> str:
    """The absolute prefix. That of an output which is a bare folder ends in a slash."""
    given = re.sub(r"(^|\.|(?<=/))(\d+\.txt|updated\.yaml|input\.yaml)$", "", root)
    path = expand_home(given).absolute()
    in_folder = given.endswith("/") or not given or not _chain_files(str(path))
    return f"{path}{os.sep}" if in_folder and path.is_dir() else str(path)


def _chain_files(prefix: str) -> list[str]:
    """Cobaya's files. GetDist would prefer PREFIX.txt, which may well be the data."""
    output = OutputReadOnly(prefix)
    if not Path(output.folder).is_dir():
        return []
    numbered = chainFiles(prefix, separator=".", first_chain=1)
    if numbered or Path(output.file_updated).is_file():
        return numbered or chainFiles(prefix)
    return chainFiles(prefix) if Path(f"{prefix}.paramnames").is_file() else []


def _is_no_outlier_fraction(record: logging.LogRecord) -> bool:
    """Mute what GetDist logs for any row with 1/500 of the weight, as sound chains have.

    `plot` counts the independent samples instead.
    """
    return not str(record.msg).startswith("outlier fraction")


def _read_samples(prefix: str, burn_in: float) -> getdist.MCSamples:
    if not (files := _chain_files(prefix)):
        raise FileNotFoundError("it has no samples")
    getdist.chains.print_load_details = False
    samples = getdist.MCSamples(prefix, settings={"ignore_rows": burn_in})
    if samples.sampler != "mcmc":  # the first rows of a nested run are its tails
        samples = getdist.MCSamples(prefix, settings={"ignore_rows": 0})
    with np.errstate(divide="ignore"):  # for a single row
        samples.readChains(files)
    if samples.numrows < _FEWEST_POINTS:
        raise InputError(
            f"the chain {prefix} is too short to plot: it has {samples.numrows} points "
            f"after burn-in, and needs {_FEWEST_POINTS}. Run it for longer; if it got "
            f"stuck, give each parameter a `ref` and a `proposal`."
        )
    if samples.properties.float("temperature", 1) != 1:
        samples.cool()
        samples.updateBaseStatistics()
    return samples


def legend_labels(chains: Sequence[Chain]) -> list[str]:
    """Name each chain by its form, or by its files where the forms do not differ."""
    titles = [
        " + ".join(dict.fromkeys(FORMS[block["form"]].title for block in chain.likelihoods))
        for chain in chains
    ]
    names = [chain.root.name for chain in chains]
    for labels in titles, names:
        if all(labels) and len(set(labels)) == len(labels):
            return labels
    return [f"{chain.root.parent.name}/{chain.root.name}" for chain in chains]
