"""The file that CosmoSIS loads. The module itself is part of the installed package."""

from qg_likelihood.adapters.cosmosis import execute, setup

__all__ = ["execute", "setup"]
