"""The sampling distribution of ξ for one field at one fiducial, and its file format."""

import hashlib
import json
import zipfile
import zlib
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, Self

import numpy as np

from qg_likelihood.arrays import Array, as_finite, read_only
from qg_likelihood.errors import InputError
from qg_likelihood.fields import PeriodicField
from qg_likelihood.files import PathLike, atomic_write, find, shipped
from qg_likelihood.recipe import Recipe

FORMAT_VERSION = 1


@dataclass(frozen=True, eq=False, repr=False)
class Bundle:
    """What the likelihood knows about the scatter of ξ. `calibrate` makes one.

    ``docs/bundle.md`` describes the arrays, which are attributes of the same names.
    """

    recipe: Recipe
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

    def __post_init__(self) -> None:
        n, bins = self.field.n_lags, np.size(self.xi0_bins)
        shapes = {
            "xi_mean": (n,),
            "xi_cov": (n, n),
            "mode_means": self.field.wavenumbers.shape,
            "xi0_bins": (bins,),
            "y_mean": (bins, n - 1),
            "y_cov": (bins, n - 1, n - 1),
            "y_mean_full": (n - 1,),
            "y_cov_full": (n - 1, n - 1),
            "effective_size": (bins,),
            "y_mean_error": (bins, n - 1),
            "y_std_error": (bins, n - 1),
        }
        for name, shape in shapes.items():
            array = read_only(as_finite(getattr(self, name), name))
            if array.shape != shape:
                raise InputError(f"{name} has shape {array.shape}, not {shape}.")

    def __repr__(self) -> str:
        return f"<Bundle of {self.recipe.to_options()}>"

    @property
    def field(self) -> PeriodicField:
        """The field whose ξ this bundle describes."""
        return self.recipe.field

    @property
    def mode_powers(self) -> Array:
        """The fiducial P(k) at ``field.wavenumbers``."""
        return self.mode_means * self.field.length / 2

    @property
    def content_hash(self) -> str:
        """A short digest of the field and the arrays, the same for any copy."""
        digest = hashlib.sha256(np.array(self.field.length, "<f8").tobytes())
        for name in _ARRAYS:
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
        with atomic_write(path, overwrite=overwrite) as file:
            np.savez(file, **content)

    @classmethod
    def load(cls, source: PathLike) -> Self:
        """Read a bundle from a path, or the shipped one for ``"toy"``."""
        path = find_bundle(source)
        try:
            with path.open("rb") as file:
                content = dict(np.lib.npyio.NpzFile(file, allow_pickle=False))
            version = int(content["format_version"])
            if version <= FORMAT_VERSION:
                return cls(
                    recipe=Recipe.from_options(json.loads(str(content["input"]))),
                    made_with=str(content["made_with"]),
                    **{name: content[name] for name in _ARRAYS},
                )
        except _DAMAGE as error:
            problem = f"it has no {error}" if isinstance(error, KeyError) else error
            raise InputError(
                f"{path} is not a bundle, or is damaged ({problem}). Make one with "
                f"`qg-likelihood calibrate`."
            ) from None
        raise InputError(
            f"{path} has bundle format {version}, and this release reads up to format "
            f"{FORMAT_VERSION}. Upgrade qg_likelihood."
        )


_ARRAYS = [f.name for f in fields(Bundle) if f.type == Array]
_DAMAGE = (KeyError, ValueError, TypeError, EOFError, zipfile.BadZipFile, zlib.error)


def find_bundle(source: PathLike) -> Path:
    """The absolute path of a bundle named by its path or as ``"toy"``."""
    return shipped("data", "toy.npz") if source == "toy" else find(source, "bundle")
