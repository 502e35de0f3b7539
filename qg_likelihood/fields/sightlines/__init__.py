"""Non-periodic lines with gaps, noise and a finite resolution."""

from qg_likelihood.fields.sightlines.field import SightlinesField

__all__ = ["SightlinesField"]
