"""The quasi-Gaussian likelihood for two-point correlation functions.

Wilking & Schneider (2013), A&A 556, A70, arXiv:1304.4781.

The public interface is the names below, and those of `qg_likelihood.methods`. Each is
imported on first use, so that only `QGLikelihood` and the theories load Cobaya.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from qg_likelihood.version import __version__ as __version__

if TYPE_CHECKING:
    from qg_likelihood.bundle import Bundle as Bundle
    from qg_likelihood.calibration import calibrate as calibrate
    from qg_likelihood.calibration.mocks import calibrate_mocks as calibrate_mocks
    from qg_likelihood.cobaya_plugin.ccl import CCLTheory as CCLTheory
    from qg_likelihood.cobaya_plugin.likelihood import QGLikelihood as QGLikelihood
    from qg_likelihood.cobaya_plugin.theory import CMBTheory as CMBTheory
    from qg_likelihood.cobaya_plugin.theory import XiTheory as XiTheory
    from qg_likelihood.errors import BoundsError as BoundsError
    from qg_likelihood.errors import InputError as InputError
    from qg_likelihood.fields.measure import measure_maps as measure_maps
    from qg_likelihood.fields.measure import measure_xi as measure_xi
    from qg_likelihood.likelihood import XiLikelihood as XiLikelihood
    from qg_likelihood.maths.gamma_sums import logpdf_xi0 as logpdf_xi0
    from qg_likelihood.model import XiModel as XiModel
    from qg_likelihood.transform import log_jacobian as log_jacobian
    from qg_likelihood.transform import r_bounds as r_bounds
    from qg_likelihood.transform import xi_to_y as xi_to_y
    from qg_likelihood.transform import y_to_xi as y_to_xi

_MODULES = {
    "BoundsError": "errors",
    "Bundle": "bundle",
    "CCLTheory": "cobaya_plugin.ccl",
    "CMBTheory": "cobaya_plugin.theory",
    "InputError": "errors",
    "QGLikelihood": "cobaya_plugin.likelihood",
    "XiLikelihood": "likelihood",
    "XiModel": "model",
    "XiTheory": "cobaya_plugin.theory",
    "calibrate": "calibration",
    "calibrate_mocks": "calibration.mocks",
    "log_jacobian": "transform",
    "logpdf_xi0": "maths.gamma_sums",
    "measure_maps": "fields.measure",
    "measure_xi": "fields.measure",
    "r_bounds": "transform",
    "xi_to_y": "transform",
    "y_to_xi": "transform",
}

# A star import leaves out the names that would load Cobaya.
__all__ = [name for name, module in _MODULES.items() if "cobaya" not in module]


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return sorted({*globals(), *_MODULES})
