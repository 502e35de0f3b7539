"""The ``qg-likelihood`` command."""

import sys
import traceback
from collections.abc import Sequence
from importlib import import_module

from qg_likelihood.cli import mpi
from qg_likelihood.cli.parser import build_parser
from qg_likelihood.errors import InputError


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command. Bad input gives status 2 and a message, without a traceback."""
    argv = sys.argv[1:] if argv is None else argv
    args = build_parser().parse_args(argv)
    args.comm = comm = mpi.communicator(argv) if getattr(args, "mpi", False) else None
    error_in = f"qg-likelihood {args.command}: error:"
    try:
        # Imported only now, so that each command loads just what it uses.
        return getattr(import_module(f"{__name__}.{args.module}"), args.command)(args) or 0
    except (InputError, OSError) as error:
        return mpi.fail(comm, f"{error_in} {error}", 2)
    except MemoryError as error:
        return mpi.fail(comm, f"{error_in} too large. {error}", 2)
    except KeyboardInterrupt:
        return mpi.fail(comm, "Interrupted.", 130)
    except BaseException:
        if comm is None:
            raise
        return mpi.fail(comm, traceback.format_exc(), 1)
