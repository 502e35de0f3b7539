"""Chains that Cobaya wrote, read through GetDist."""

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import getdist
from getdist.chains import WeightedSampleError
from getdist.yaml_tools import yaml_load_file

from qg_likelihood.bundle import Bundle
from qg_likelihood.cobaya_plugin.inputs import blocks_of
from qg_likelihood.errors import InputError
from qg_likelihood.forms import FORMS

logger = logging.getLogger("qg_likelihood")


@dataclass(frozen=True)
class Chain:
    """The samples of one run, and the options of its `QGLikelihood` blocks."""

    root: Path
    samples: getdist.MCSamples
    likelihoods: list[dict[str, Any]]

    @classmethod
    def load(cls, root: str, burn_in: float) -> Self:
        """Read a run by its ``output`` prefix, or by the name of one of its files."""
        prefix = re.sub(r"\.(\d+\.txt|updated\.yaml|input\.yaml)$", "", root)
        path = Path(prefix).expanduser().resolve()
        getdist.chains.print_load_details = False
        try:
            samples = getdist.loadMCSamples(
                str(path), no_cache=True, settings={"ignore_rows": burn_in}
            )
        except (OSError, ValueError, IndexError, WeightedSampleError) as error:
            raise InputError(
                f"cannot read a chain at {path} ({error}). Give the `output` of a Cobaya "
                f"run that has written samples, such as chains/measured."
            ) from None
        updated = Path(f"{path}.updated.yaml")
        info = yaml_load_file(str(updated)) if updated.is_file() else {}
        return cls(path, samples, [*blocks_of(info, "likelihood", "QGLikelihood").values()])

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
