"""``python -m qg_likelihood``, the same as ``qg-likelihood``."""

from qg_likelihood.cli import main

raise SystemExit(main())
