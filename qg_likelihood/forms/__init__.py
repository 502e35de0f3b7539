"""The likelihood forms. To add one, write a `Form` and list it in `FORMS`."""

from qg_likelihood.forms.base import Form, Settings
from qg_likelihood.forms.gaussian import Gaussian, GaussianAtTheta
from qg_likelihood.forms.quasi_gaussian import QuasiGaussian
from qg_likelihood.forms.saddlepoint import Saddlepoint

FORMS: dict[str, type[Form]] = {
    "gaussian": Gaussian,
    "gaussian_at_theta": GaussianAtTheta,
    "quasi_gaussian": QuasiGaussian,
    "saddlepoint": Saddlepoint,
}

__all__ = ["FORMS", "Form", "Settings"]
