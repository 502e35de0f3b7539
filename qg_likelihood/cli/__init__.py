"""The ``qg-likelihood`` command, alone or as a rank of an MPI job."""

import os
import sys
import time
import traceback
from collections.abc import Sequence
from importlib import import_module
from typing import Any

from qg_likelihood.cli.parser import build_parser
from qg_likelihood.errors import InputError, logger

# Set by Open MPI, by MPICH and Intel MPI, by MVAPICH, and by Slurm's srun.
_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
# Some launchers give no size, but only a way to ask for it.
_LAUNCHED = ("PMI_PORT", "PMIX_RANK")


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command. Bad input gives status 2 and a message, without a traceback."""
    argv = sys.argv[1:] if argv is None else argv
    args = build_parser().parse_args(argv)
    args.comm = comm = _communicator(argv) if getattr(args, "mpi", False) else None
    error_in = f"qg-likelihood {args.command}: error:"
    try:
        # Imported only now, so that each command loads just what it uses.
        return getattr(import_module(f"{__name__}.{args.module}"), args.command)(args) or 0
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        return 141
    except (InputError, OSError) as error:
        return _fail(comm, f"{error_in} {error}", 2)
    except MemoryError as error:
        return _fail(comm, f"{error_in} too large. {error}", 2)
    except KeyboardInterrupt:
        return _fail(comm, "Interrupted.", 130)
    except BaseException:
        if comm is None:
            raise
        return _fail(comm, traceback.format_exc(), 1)


def _communicator(command: Sequence[str]) -> Any:
    """The job's communicator, if there is a job and all its ranks run this command."""
    sizes = {os.environ.get(name, "") for name in _SIZES} - {""}
    several = bool(sizes - {"1"})
    if not several and (sizes or not any(map(os.environ.get, _LAUNCHED))):
        return None
    os.environ.setdefault("OMP_NUM_THREADS", "1")  # the ranks fill the cores already
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError):
        logger.warning("Each rank does all the work. To share it: pip install mpi4py")
        return None
    if MPI.COMM_WORLD.size == 1:
        if several:
            logger.warning(
                "Several tasks were started, but MPI does not join them, so each does all "
                "the work and writes the same files. Launch with the mpiexec that mpi4py "
                "was built for, or with srun --mpi=pmi2 or pmix."
            )
        return None
    place = (*command, os.path.realpath("."))
    return MPI.COMM_WORLD if set(MPI.COMM_WORLD.allgather(place)) == {place} else None


def _fail(comm: Any, message: str, status: int) -> int:
    """Report a failure. Under MPI, end the job, or the other ranks would wait for ever."""
    if comm is not None and comm.rank:
        time.sleep(2)  # if every rank has failed, the first reports it and ends this one
        message = f"[rank {comm.rank}] {message}"
    print(message, file=sys.stderr, flush=True)
    if comm is not None:
        time.sleep(0.3)  # the launcher drops what it has not passed on yet
        comm.Abort(status)
    return status
