"""A user's own spectrum, named as ``module:function``."""

import importlib
import inspect
import sys
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from qg_likelihood._support.arrays import Array, as_floats
from qg_likelihood._support.files import PathLike, expand_home
from qg_likelihood.errors import InputError
from qg_likelihood.fields.base import SpectralField
from qg_likelihood.fields.spectra.base import Spectrum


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
                hint = " It must take k as a NumPy array." * scalar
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
