"""Periodic lines, squares and cubes, whose Fourier modes are independent."""

from qg_likelihood.fields.periodic.field import PeriodicField

__all__ = ["PeriodicField"]
