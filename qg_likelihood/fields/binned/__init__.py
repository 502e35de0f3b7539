"""The correlation functions that surveys publish: any bins, on the sky or in a volume."""

from qg_likelihood.fields.binned.angular import AngularField
from qg_likelihood.fields.binned.base import BinnedField
from qg_likelihood.fields.binned.kernel import KernelField
from qg_likelihood.fields.binned.radial import RadialField

__all__ = ["AngularField", "BinnedField", "KernelField", "RadialField"]
