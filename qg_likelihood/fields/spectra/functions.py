"""What every spectrum provides; those given by a formula, and a user's own function."""

import importlib
import inspect
import sys
import traceback
from abc import ABC, abstractmethod
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from qg_likelihood._support.arrays import Array, as_floats
from qg_likelihood._support.files import PathLike, expand_home
from qg_likelihood.errors import InputError
from qg_likelihood.fields.base import SpectralField


class Spectrum(ABC):
    """A power spectrum, with the names of its parameters."""

    required: tuple[str, ...]
    optional: tuple[str, ...] = ()

    @abstractmethod
    def on(self, field: SpectralField) -> Callable[..., Array]:
        """Return θ -> P at ``field.wavenumbers``, taking θ as keywords.

        Whatever depends on k alone is computed here, once, and not at each step.
        """

    def parameters(self, field: SpectralField) -> tuple[tuple[str, ...], tuple[str, ...]]:
        """The required and the optional parameters. The field supplies its `labels`."""
        given = field.labels
        return (
            tuple(name for name in self.required if name not in given),
            tuple(name for name in self.optional if name not in given),
        )


class GaussianSpectrum(Spectrum):
    """P(k) = A 100 / (L k0) exp(-(k / k0)²), from section 4 of the paper."""

    required = ("A", "k0")

    def on(self, field: SpectralField) -> Callable[..., Array]:
        minus_k2, norm = -(field.wavenumbers**2), 100 / field.extent
        return lambda A, k0: np.exp(minus_k2 / k0**2) * (A * norm / k0)


class PowerLawSpectrum(Spectrum):
    """P(k) = A k^n."""

    required = ("A", "n")

    def on(self, field: SpectralField) -> Callable[..., Array]:
        k = field.wavenumbers
        return lambda A, n: A * k**n


class ExponentialSpectrum(Spectrum):
    """P(k) = 2 A r0 / (1 + k² r0²), the transform in a line of ξ(r) = A exp(-r / r0)."""

    required = ("A", "r0")

    def on(self, field: SpectralField) -> Callable[..., Array]:
        k2 = field.wavenumbers**2
        return lambda A, r0: 2 * A * r0 / (1 + k2 * r0**2)


class LyaSpectrum(Spectrum):
    """The Lyα forest's flux power (Palanque-Delabrouille et al. 2013, A&A 559, A85).

        k P / π = A_F (k / k_p)^(3 + n_z + α_F ln(k / k_p)) ((1 + z) / 4)^B_F,
        n_z = n_F + β_F ln((1 + z) / 4),

    with k in s/km. As in the package cup1d, P is held flat below its maximum in k.
    """

    required = ()
    optional = ("A_F", "n_F", "alpha_F", "B_F", "beta_F", "z")
    _K_PIVOT = 0.009

    def on(self, field: SpectralField) -> Callable[..., Array]:
        log_k = np.log(field.wavenumbers / self._K_PIVOT)
        own_log_z = None if field.redshifts is None else np.log((1 + field.redshifts) / 4)

        def power(
            A_F: float = 0.064,
            n_F: float = -2.55,
            alpha_F: float = -0.1,
            B_F: float = 3.55,
            beta_F: float = -0.28,
            z: float = 3.0,
        ) -> Array:
            log_z = np.log((1 + z) / 4) if own_log_z is None else own_log_z
            slope = 2 + n_F + beta_F * log_z
            u = np.maximum(log_k, slope / (-2 * alpha_F)) if alpha_F < 0 else log_k
            shape = np.exp((slope + alpha_F * u) * u + B_F * log_z)
            return shape * (A_F * np.pi / self._K_PIVOT)

        return power


class UserSpectrum(Spectrum):
    """A function ``P(k, a, b=1.0)`` named as ``module:function``."""

    def __init__(self, name: str, python_path: PathLike | None = None) -> None:
        self.name = name
        self.function = _import_function(name, python_path)
        arguments = list(inspect.signature(self.function).parameters.values())
        if not arguments or any(
            a.kind not in (a.POSITIONAL_OR_KEYWORD, a.KEYWORD_ONLY) for a in arguments[1:]
        ):
            raise InputError(
                f"the spectrum {name} must take k and then each parameter by name, as in "
                f"`def P(k, A, n)`, without *args or **kwargs."
            )
        self.required = tuple(a.name for a in arguments[1:] if a.default is a.empty)
        self.optional = tuple(a.name for a in arguments[1:] if a.default is not a.empty)

    def on(self, field: SpectralField) -> Callable[..., Array]:
        k, taken = field.wavenumbers, self.required + self.optional
        given = {name: values for name, values in field.labels.items() if name in taken}

        def power(**params: float) -> Array:
            try:
                result = self.function(k.copy(), **params, **given)
            except Exception as error:
                at = ", ".join(f"{name}={value}" for name, value in params.items())
                scalar = isinstance(error, TypeError | ValueError)
                hint = " It must take k as a NumPy array." if scalar else ""
                raise InputError(
                    f"the spectrum {self.name} failed at ({at}) with {_cause(error)}.{hint}"
                ) from error
            values = as_floats(result, f"P(k) of {self.name}")
            if values.shape not in ((), k.shape):
                raise InputError(
                    f"the spectrum {self.name} returned shape {values.shape} for "
                    f"{len(k)} wavenumbers; return one power for each."
                )
            return np.full(k.shape, values)

        return power


def _import_function(name: str, python_path: PathLike | None) -> Callable[..., Any]:
    """Import ``module:function``, looking in `python_path` and the working directory."""
    module_name, _, function_name = name.partition(":")
    folders = [str(expand_home(f).resolve()) for f in (python_path, Path.cwd()) if f]
    sys.path[:0] = folders
    importlib.invalidate_caches()
    try:
        module = importlib.import_module(module_name)
    except Exception as error:
        if _is_absent(module_name, error):
            raise InputError(
                f"cannot import {module_name!r} for the spectrum {name}. Name the module "
                f"without '.py', and keep it in {' or '.join(folders)}, or on PYTHONPATH."
            ) from error
        raise InputError(
            f"the module {module_name}, of the spectrum {name}, failed while it was "
            f"imported, with {_cause(error)}."
        ) from error
    finally:
        for folder in folders:
            sys.path.remove(folder)
    function = getattr(module, function_name, None)
    if not callable(function):
        raise InputError(
            f"the module {module_name} has no function {function_name!r}; check the name "
            f"after the colon in {name}."
        )
    return function


def _is_absent(module_name: str, error: Exception) -> bool:
    """Whether it is this module that was not found, and not one that it imports."""
    if not module_name or module_name.startswith("."):
        return True
    missing = isinstance(error, ModuleNotFoundError) and error.name
    return bool(missing) and f"{module_name}.".startswith(f"{missing}.")


def _cause(error: Exception) -> str:
    """An exception, and the line of the user's code that it came through."""
    frames = traceback.extract_tb(error.__traceback__)[1:]
    own = (
        f"{f.filename}, line {f.lineno}" for f in frames if "importlib" not in f.filename
    )
    place = next(own, None)
    return f"{type(error).__name__}: {error}" + (f" ({place})" if place else "")
