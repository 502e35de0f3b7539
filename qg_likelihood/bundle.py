"""The sampling distribution of ξ for one field at one fiducial, and its file format."""

import hashlib
import io
import json
import math
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, Self

import numpy as np

from qg_likelihood.archive import checksum, read_npz
from qg_likelihood.arrays import Array, as_finite, is_increasing, read_only
from qg_likelihood.errors import InputError
from qg_likelihood.fields import Field
from qg_likelihood.files import PathLike, atomic_write, find, shipped
from qg_likelihood.recipe import MockRecipe, Recipe
from qg_likelihood.whitening import square_root

FORMAT_VERSION = 2
#: A fit to a sample takes the mean of y as a polynomial of this degree in log ξ0.
FIT_DEGREE = 2


@dataclass(frozen=True, eq=False, repr=False)
class Bundle:
    """What the likelihood knows about the scatter of ξ. `calibrate` makes one.

    ``docs/bundle.md`` describes the arrays, which are attributes of the same names.
    """

    recipe: Recipe | MockRecipe
    made_with: str
    xi_mean: Array
    xi_cov: Array
    mode_means: Array
    xi0_bins: Array
    y_mean: Array
    y_cov: Array
    y_mean_full: Array
    y_cov_full: Array
    effective_size: Array
    y_mean_error: Array
    y_std_error: Array
    mode_powers: Array
    xi_cov_root: Array
    xi0_fit: Array
    non_gaussianity: Array
    #: The format of the file that it was read from.
    format_version: int = FORMAT_VERSION

    def __post_init__(self) -> None:
        n, bins = self.field.n_lags, np.size(self.xi0_bins)
        k = self.field.wavenumbers.shape if isinstance(self.recipe, Recipe) else (0,)
        fitted = self.field.modes is None
        shapes = {
            "xi_mean": (n,),
            "xi_cov": (n, n),
            "mode_means": (0,) if fitted else k,
            "xi0_bins": (bins,),
            "y_mean": (bins, n - 1),
            "y_cov": (bins, n - 1, n - 1),
            "y_mean_full": (n - 1,),
            "y_cov_full": (n - 1, n - 1),
            "effective_size": (bins,),
            "y_mean_error": (bins, n - 1),
            "y_std_error": (bins, n - 1),
            "mode_powers": k,
            "xi_cov_root": (n, n),
            "xi0_fit": (4 if fitted else 0,),
            "non_gaussianity": (2 if fitted else 0, 4),
        }
        for name, shape in shapes.items():
            array = read_only(as_finite(getattr(self, name), name))
            if array.shape != shape:
                raise InputError(f"{name} has shape {array.shape}, not {shape}.")
        if not (
            is_increasing(self.xi0_bins) and min(self.xi0_bins[0], self.xi_mean[0]) > 0
        ):
            raise InputError("its values of xi0 are not positive and in order.")

    def __repr__(self) -> str:
        return (
            f"<Bundle of {self.field.kind}, {self.field.n_lags} lags, {self.content_hash}>"
        )

    @property
    def field(self) -> Field:
        """The field whose ξ this bundle describes."""
        return self.recipe.field

    @property
    def sample_size(self) -> float:
        """How many realisations the covariances were fitted to; infinite if none."""
        return self.recipe.realisations if self.xi0_fit.size else math.inf

    @property
    def content_hash(self) -> str:
        """A short digest of the field and the arrays, the same for any copy and format."""
        digest = hashlib.sha256(self.field.fingerprint)
        for name in (*_FORMAT_1_ARRAYS, "xi0_fit"):  # the others add nothing to these
            digest.update(getattr(self, name).astype("<f8").tobytes())
        return digest.hexdigest()[:12]

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write one ``.npz`` file, atomically."""
        content: dict[str, Any] = {
            "format_version": FORMAT_VERSION,
            "input": json.dumps(self.recipe.to_options()),
            "made_with": self.made_with,
            **{name: getattr(self, name) for name in _ARRAYS},
        }
        np.savez(packed := io.BytesIO(), **content, checksum=checksum(content))
        with atomic_write(path, overwrite=overwrite) as file:
            file.write(packed.getbuffer())

    @classmethod
    def load(cls, source: PathLike) -> Self:
        """Read a bundle from a path, or the shipped one for ``"toy"``."""
        path = find_bundle(source)
        try:
            content = read_npz(path)
            version = int(content["format_version"])
            if version <= FORMAT_VERSION:
                return cls._from_content(content, version)
        except (KeyError, ValueError, TypeError, OverflowError, RecursionError) as error:
            problem = f"it has no {error}" if isinstance(error, KeyError) else str(error)
            raise InputError(
                f"{path} is not a bundle, or is damaged ({problem.rstrip('.')}). Copy it "
                f"again, or make one with `qg-likelihood calibrate`."
            ) from None
        raise InputError(
            f"{path} has bundle format {version}, and this release reads up to format "
            f"{FORMAT_VERSION}. Upgrade qg_likelihood."
        )

    @classmethod
    def _from_content(cls, content: dict[str, Any], version: int) -> Self:
        if version != 1 or "checksum" in content:
            recorded = str(content.pop("checksum"))
            if recorded != checksum(content):
                raise InputError("it was altered after it was written")
        block = json.loads(str(content["input"]))
        recipe = (MockRecipe if "mocks" in block else Recipe).from_options(block)
        if version == 1:
            content |= _added_in_format_2(content, recipe.field)
        return cls(
            recipe=recipe,
            made_with=str(content["made_with"]),
            format_version=version,
            **{name: content[name] for name in _ARRAYS},
        )


_ARRAYS = [f.name for f in fields(Bundle) if f.type == Array]
_FORMAT_1_ARRAYS = _ARRAYS[: _ARRAYS.index("mode_powers")]


def exact_arrays(field: Field, mode_powers: Array) -> dict[str, Array]:
    """The arrays that need no simulation, for a field of independent modes."""
    if field.modes is None:
        raise InputError(f"a field of kind {field.kind} has no independent modes.")
    root = field.modes.covariance_root(mode_powers)
    return {
        "xi_mean": field.expected_xi(mode_powers),
        "xi_cov": root.T @ root,
        "mode_means": field.modes.means(mode_powers),
        "mode_powers": mode_powers,
        "xi_cov_root": square_root(root),
        "xi0_fit": np.empty(0),
        "non_gaussianity": np.empty((0, 4)),
    }


def _added_in_format_2(content: dict[str, Any], field: Field) -> dict[str, Array]:
    """Format 1 has no checksum, but its moments of ξ must agree with its modes."""
    exact = exact_arrays(
        field, as_finite(content["mode_means"], "mode_means") * field.extent / 2
    )
    for name in "xi_mean", "xi_cov":
        stored = as_finite(content[name], name)
        if np.abs(stored - exact[name]).max() > 1e-9 * np.abs(stored).max():
            raise InputError(f"its {name} does not fit its modes")
    return {name: array for name, array in exact.items() if name not in _FORMAT_1_ARRAYS}


def find_bundle(source: PathLike) -> Path:
    """The absolute path of a bundle named by its path or as ``"toy"``."""
    return shipped("data", "toy.npz") if source == "toy" else find(source, "bundle")
