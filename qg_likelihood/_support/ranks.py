"""Share work between the ranks of an MPI job. Without MPI, a team has one member."""

from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from qg_likelihood._support.arrays import Array

Item = TypeVar("Item")


@dataclass(frozen=True)
class Team:
    """Processes that run the same code, each on its share. All of them get the result."""

    #: An mpi4py communicator.
    comm: Any = None

    @property
    def rank(self) -> int:
        """This member's number, from 0."""
        return 0 if self.comm is None else self.comm.rank

    @property
    def is_root(self) -> bool:
        """Whether this is the member that prints and writes files."""
        return self.rank == 0

    def share(self, count: int) -> range:
        """This member's part of ``range(count)``. The parts follow the order of rank."""
        size = 1 if self.comm is None else self.comm.size
        return range(count * self.rank // size, count * (self.rank + 1) // size)

    def gather(self, item: Item) -> list[Item]:
        """Every member's item, in the order of rank."""
        return [item] if self.comm is None else self.comm.allgather(item)

    def join(self, rows: Array) -> Array:
        """Every member's rows, one after the other."""
        return rows if self.comm is None else np.concatenate(self.gather(rows))

    def add(self, array: Array) -> Array:
        """The sum of every member's array."""
        if self.comm is None:
            return array
        total = np.empty_like(array)
        self.comm.Allreduce(array, total)
        return total


ALONE = Team()
