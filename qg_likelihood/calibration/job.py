"""What every calibration is given beside its input."""

from dataclasses import dataclass
from pathlib import Path

from tqdm import tqdm

from qg_likelihood._support.ranks import ALONE, Team


@dataclass(frozen=True)
class Job:
    """Who shares the work, whether to show progress, and where the input's files are."""

    team: Team = ALONE
    progress: bool = False
    folder: Path = Path()
    test_maps: bool = True

    def bar(self, realisations: int) -> tqdm:
        """A progress bar, which only the root shows."""
        return tqdm(
            total=realisations,
            desc="Simulating",
            unit=" xi",
            unit_scale=True,
            disable=not (self.progress and self.team.is_root),
        )
