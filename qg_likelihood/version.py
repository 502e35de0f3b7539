"""The package version, in the one place the build reads it from."""

__version__ = "0.5.0"
MADE_WITH = f"qg_likelihood {__version__}"
