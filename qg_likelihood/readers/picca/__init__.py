"""Lyα forest sightlines from the delta files of picca (github.com/igmhub/picca)."""

from qg_likelihood.readers.picca.forests import Forest, read_forests
from qg_likelihood.readers.picca.layouts import fits_files_in, is_fits

__all__ = ["Forest", "fits_files_in", "is_fits", "read_forests"]
