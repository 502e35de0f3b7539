"""The ``qg-likelihood`` command."""

import sys
from collections.abc import Sequence
from importlib import import_module

from qg_likelihood.cli.parser import build_parser
from qg_likelihood.errors import InputError


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command. Bad input gives status 2 and a message, without a traceback."""
    args = build_parser().parse_args(argv)
    # Imported only now, so that each command loads just what it uses.
    module = import_module(f"{__name__}.{args.module}")
    try:
        getattr(module, args.command)(args)
    except (InputError, OSError) as error:
        print(f"qg-likelihood {args.command}: error: {error}", file=sys.stderr)
        return 2
    except MemoryError as error:
        print(f"qg-likelihood {args.command}: error: too large. {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
    return 0
