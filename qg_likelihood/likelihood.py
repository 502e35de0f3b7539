"""The likelihood in plain Python, free of any sampler."""

import hashlib
import logging
import math
from dataclasses import asdict
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qg_likelihood import options
from qg_likelihood.arrays import Array, as_floats, read_only
from qg_likelihood.bundle import Bundle
from qg_likelihood.errors import InputError, naming
from qg_likelihood.files import PathLike
from qg_likelihood.forms import FORMS, Settings
from qg_likelihood.measurement import Measurement
from qg_likelihood.readers.xi import read_xi

#: The keywords of `XiLikelihood` that every sampler's input may set.
OPTIONS = (
    "bundle",
    "form",
    "data",
    "data_column",
    "xi0",
    "n_lags",
    "y_covariance",
    "covariance_correction",
    "scale_by",
)


class XiLikelihood:
    """The log-likelihood of a correlation function. Call it with the theory.

    Parameters
    ----------
    bundle
        A `Bundle`, the path of one, or ``"toy"``.
    form
        ``quasi_gaussian``, ``saddlepoint``, ``gaussian`` or ``gaussian_at_theta``.
    data
        The measured ξ, as a file or an array. None gives the paper's forecast.
    n_lags
        Use ξ_0 .. ξ_(n_lags-1). None is all that the bundle and the data share.
    y_covariance
        ``conditional`` lets C_y depend on ξ0; ``constant`` is the paper's section 4.
    covariance_correction
        For a covariance from a sample of mocks or simulated sightlines:
        ``sellentin_heavens``, ``hartlap`` or ``none``.
    scale_by
        What carries the amplitude in the quasi-Gaussian: ``xi0`` or ``innovation``. None
        is the first for the paper's field, and the second for all others.
    data_column
        Which column of the data holds ξ: its name, or its position from 0.
    xi0
        The zero lag, for data that start at lag 1.
    logger
        Where to report lags left out, and the first theory that gets -inf.

    Attributes
    ----------
    bundle : Bundle
    field : Field
        The bundle's field, cut to the lags in use.
    data : ndarray or None
        The measured ξ at those lags.

    Examples
    --------
    >>> from qg_likelihood import XiLikelihood, XiModel
    >>> like = XiLikelihood("toy")
    >>> model = XiModel(like.field, "gaussian")
    >>> like(model.xi(A=[1.0, 2.0], k0=1.0)).shape
    (2,)
    """

    def __init__(
        self,
        bundle: Bundle | PathLike = "toy",
        *,
        form: str = "quasi_gaussian",
        data: PathLike | ArrayLike | Measurement | None = None,
        n_lags: int | None = None,
        y_covariance: str = "conditional",
        covariance_correction: str = "sellentin_heavens",
        scale_by: str | None = None,
        data_column: str | int | None = None,
        xi0: float | None = None,
        logger: logging.Logger | None = None,
    ) -> None:
        self._name = options.choice(form, FORMS, "form")
        settings = Settings(
            y_covariance=y_covariance,
            covariance_correction=covariance_correction,
            scale_by=scale_by,
        )
        self._log = logger or logging.getLogger("qg_likelihood")
        self.bundle = bundle if isinstance(bundle, Bundle) else Bundle.load(bundle)
        measurement = as_measurement(data, data_column, xi0)
        rows = None if measurement is None else len(measurement.xi)
        n_lags = count_lags(n_lags, self.bundle, rows)
        self.field = self.bundle.field.with_lags(n_lags)
        form_class = FORMS[form].forecast() if measurement is None else FORMS[form]
        if form_class is None:
            raise InputError(f"the form {form} has no forecast; give it measured `data`.")
        self._form = form_class(self.bundle, n_lags, settings)

        self.data: Array | None = None
        if measurement is not None:
            self.data = self._target = read_only(measurement.on_field(self.field))
            source = measurement.source
            self._log.info("Using %d of the %d lags in %s.", n_lags, rows, source)
        else:
            self._target, source = self.bundle.xi_mean[:n_lags], "the fiducial"
        with naming(source):
            self._single = self._form.given_data(self._target)

        if dropped := sorted(set(range(n_lags)) - set(self._form.lags)):
            self._log.info(
                "Dropping lag %s, which the earlier lags determine: C_xi is singular.",
                ", ".join(map(str, dropped)),
            )
        self._reported = False
        self._options: dict[str, Any] = {
            "form": form,
            "n_lags": n_lags,
            **asdict(settings),
        }

    @property
    def content_hash(self) -> str:
        """Digests of the bundle and of the data in use, to tell if either changes."""
        bundle = f"bundle{self.bundle.content_hash}"
        if self.data is None:
            return bundle
        digest = hashlib.sha256(self.data.astype("<f8").tobytes())
        return f"{bundle}.data{digest.hexdigest()[:12]}"

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle as the arguments, so that a process pool can take a likelihood."""
        return partial(type(self), data=self.data, **self._options), (self.bundle,)

    def __call__(
        self, xi: ArrayLike | None = None, *, mode_powers: ArrayLike | None = None
    ) -> float | Array:
        """The log-likelihood of one theory, or of a batch on the leading axes.

        Give either `xi`, at ``field.separations``, or `mode_powers`, P(k) at
        ``field.wavenumbers``. The forms ``saddlepoint`` and ``gaussian_at_theta`` need
        the powers. An impossible theory gives -inf; the result is never NaN.
        """
        theory = self._theory(xi, mode_powers)
        if theory.ndim == 1:
            value = self._single(theory)
            if value > -math.inf:
                return value
            self._report(theory)
            return -math.inf  # also where an overflow has left a NaN
        rows = theory.reshape(-1, theory.shape[-1])
        values = np.empty(len(rows))
        size = self._form.batch_size()
        for start in range(0, len(rows), size):
            block = slice(start, start + size)
            values[block] = self._form.given_theories(rows[block])(self._target)
        if (impossible := ~(values > -np.inf)).any():
            values[impossible] = -np.inf
            self._report(rows[np.argmax(impossible)])
        return values.reshape(theory.shape[:-1])

    def _theory(self, xi: ArrayLike | None, mode_powers: ArrayLike | None) -> Array:
        """Whichever of the two the form needs, checked."""
        if xi is not None and mode_powers is None and self._form.needs == "xi":
            xi, n = as_floats(xi, "the theory's xi"), self.field.n_lags
            if xi.shape[-1:] == (n,):
                return xi
            if xi.shape[-1:] == (self.bundle.field.n_lags,):
                return xi[..., :n]
            raise InputError(
                f"the theory's xi has shape {xi.shape}; its last axis must hold the {n} "
                f"lags of field.separations."
            )
        if xi is not None or mode_powers is None:
            raise InputError(
                f"the form {self._name} takes the theory as {self._form.needs}=..., and "
                f"nothing beside it."
            )
        powers = as_floats(mode_powers, "the theory's mode_powers")
        if powers.shape[-1:] != self.field.wavenumbers.shape:
            raise InputError(
                f"the theory's mode_powers have shape {powers.shape}; the last axis must "
                f"hold the {len(self.field.wavenumbers)} values of field.wavenumbers."
            )
        return self._form.from_powers(powers)

    def _report(self, theory: Array) -> None:
        if not self._reported:
            self._reported = True
            self._log.warning(
                "The log-likelihood is -inf because %s Later such points are not logged.",
                self._form.why_impossible(theory),
            )


def as_measurement(
    data: PathLike | ArrayLike | Measurement | None, column: object, xi0: object
) -> Measurement | None:
    """What the options ``data``, ``data_column`` and ``xi0`` select."""
    if data is None and (column is not None or xi0 is not None):
        raise InputError("data_column and xi0 describe the data; set `data` as well.")
    if data is None or isinstance(data, Measurement):
        return data
    return read_xi(data, column=column, xi0=xi0)


def count_lags(n_lags: object, bundle: Bundle, rows: int | None) -> int:
    """The number of lags that the option ``n_lags`` selects, given `rows` of data."""
    available = bundle.field.n_lags
    if n_lags is None:
        return min(available, rows or available)
    count = options.whole(n_lags, "n_lags", 1)
    if count > available:
        raise InputError(
            f"n_lags is {count}, but the bundle holds {available} lags. Lower n_lags, or "
            f"calibrate with more."
        )
    return count
