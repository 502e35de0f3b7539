"""The likelihood in plain Python, free of any sampler."""

import hashlib
import logging
import math
from dataclasses import asdict
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qg_likelihood._support.arrays import Array, as_floats, read_only
from qg_likelihood._support.files import PathLike
from qg_likelihood.bundle import Bundle
from qg_likelihood.errors import InputError, naming
from qg_likelihood.forms import Form, Settings, find_form
from qg_likelihood.forms.validity import BURN_IN, NEVER, ChainMonitor
from qg_likelihood.readers.selection import DataOptions, cuts_of, select_for

#: The keywords of `XiLikelihood` that every sampler's input may set.
OPTIONS = ("bundle", "form", *asdict(DataOptions()), *asdict(Settings()))


class XiLikelihood:
    """The log-likelihood of a correlation function. Call it with the theory.

    Parameters
    ----------
    bundle
        A `Bundle`, the path of one, or ``"toy"``.
    form
        ``quasi_gaussian``, ``tilted``, ``saddlepoint``, ``gaussian`` or
        ``gaussian_at_theta``. None is the first for even lags, and ``saddlepoint`` for
        a binned field.
    data
        The measured ξ, as a file or an array. None gives the paper's forecast.
    n_lags
        Use ξ_0 .. ξ_(n_lags-1). None is all that the bundle and the data share.
    cuts
        Which bins of a binned field to use, by statistic, pair and separation.
    y_covariance
        ``conditional`` lets C_y depend on ξ0; ``constant`` is the paper's section 4.
    covariance_correction
        For a covariance from a sample of mocks or simulated sightlines:
        ``sellentin_heavens``, ``hartlap`` or ``none``.
    scale_by
        What carries the amplitude in the quasi-Gaussian: ``xi0`` or ``innovation``. None
        is the first for the paper's field, and the second for all others.
    add_constraint
        Whether the theory's ξ lacks the integral constraint of the field's ``remove``, so
        that it must be added. `XiModel.xi` and the built-in theories include it.
    data_column
        Which column of the data holds ξ: its name, or its position from 0.
    xi0
        The zero lag, for data that start at lag 1.
    logger
        Where to report lags left out, the first theory that gets -inf, and a chain that
        strays from where the bundle holds.

    Attributes
    ----------
    bundle : Bundle
    form : str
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
        form: str | None = None,
        data: PathLike | ArrayLike | None = None,
        n_lags: int | None = None,
        cuts: Any = None,
        y_covariance: str = "conditional",
        covariance_correction: str = "sellentin_heavens",
        scale_by: str | None = None,
        add_constraint: bool = False,
        data_column: str | int | None = None,
        xi0: float | None = None,
        logger: logging.Logger | None = None,
    ) -> None:
        settings = Settings(
            y_covariance=y_covariance,
            covariance_correction=covariance_correction,
            scale_by=scale_by,
            add_constraint=add_constraint,
        )
        self._log = logger or logging.getLogger("qg_likelihood")
        self.bundle = bundle if isinstance(bundle, Bundle) else Bundle.load(bundle)
        self.form = form = self.bundle.best_form if form is None else form
        form_class: type[Form] | None = find_form(form, self.bundle)
        chosen = DataOptions(
            data=data, data_column=data_column, xi0=xi0, n_lags=n_lags, cuts=cuts
        )
        self.field, measured, source = select_for(self.bundle, chosen, self._log)
        self.data = None if measured is None else read_only(measured)
        if self.data is None:
            form_class = form_class and form_class.forecast()
        if form_class is None:
            raise InputError(f"the form {form} has no forecast; give it measured `data`.")
        self._form = form_class(self.bundle, self.field, settings)
        fiducial = self.bundle.xi_mean[self.field.positions]
        with naming(source):
            self._log_l = self._form.given(fiducial if self.data is None else self.data)

        if dropped := sorted(set(range(self.field.size)) - set(self._form.kept)):
            self._log.info(
                "Dropping lag %s, which the earlier lags determine: C_xi is singular.",
                ", ".join(map(str, dropped)),
            )
        self._powers_agreed = True
        self._reported, self._monitor = False, ChainMonitor(self._form.distances, self._log)
        self._until_inspection = NEVER if self.data is None else BURN_IN
        self._options: dict[str, Any] = {
            "form": form,
            "n_lags": n_lags,
            "cuts": None if cuts is None else cuts_of(self.field, self.bundle.field),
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

    @property
    def needs(self) -> str:
        """Whether the form takes the theory by the keyword ``xi`` or ``mode_powers``."""
        return self._form.takes[0]

    @property
    def takes_either(self) -> bool:
        """Whether ``xi`` will do, though the form is best with ``mode_powers``."""
        return len(self._form.takes) > 1

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle as the arguments, so that a process pool can take a likelihood."""
        return partial(type(self), data=self.data, **self._options), (self.bundle,)

    def __call__(
        self, xi: ArrayLike | None = None, *, mode_powers: ArrayLike | None = None
    ) -> float | Array:
        """The log-likelihood of one theory, or of a batch on the leading axes.

        Parameters
        ----------
        xi
            The expected ξ at ``field.separations``.
        mode_powers
            In its place, P(k) at ``field.wavenumbers``. Some forms take nothing else: see
            `needs`. ``saddlepoint`` on a binned field also takes both. ξ is then the mean,
            and the powers are used if they give that ξ.

        Returns
        -------
        float or ndarray
            log L. An impossible theory gives -inf; the result is never NaN.
        """
        products = (xi is not None) + (mode_powers is not None)
        if not 1 <= products <= len(self._form.takes):
            raise InputError(
                f"this form takes the theory as {self.needs}=..., and nothing beside it."
            )
        xi = None if xi is None else self._form.expected_xi(xi)
        powers = None if mode_powers is None else self._checked(mode_powers)
        theory = self._form.vector(xi, powers)
        if xi is not None and powers is not None and self._powers_agreed:
            self._compare(theory, powers)
        value = self._log_l(theory)
        if theory.ndim > 1:
            if (impossible := value == -math.inf).any():
                self._report(theory[impossible][0])
            return value
        if value == -math.inf:
            self._report(theory)
            return value
        self._until_inspection -= 1
        if not self._until_inspection:
            self._until_inspection = self._monitor.inspect(theory)
        return value

    def _compare(self, theory: Array, mode_powers: Array) -> None:
        """The theory vector ends with the powers, unless it has passed them over."""
        if not np.array_equal(theory[..., self.field.size :], mode_powers, equal_nan=True):
            self._powers_agreed = False
            self._log.warning(
                "The theory's mode powers do not give its xi. Wherever that is so, xi is "
                "the mean, and the scatter is that of a spectrum inferred from it."
            )

    def _checked(self, mode_powers: ArrayLike) -> Array:
        powers = as_floats(mode_powers, "the theory's mode_powers")
        if powers.shape[-1:] != (shape := self.field.spectral().wavenumbers.shape):
            raise InputError(
                f"the theory's mode_powers have shape {powers.shape}; the last axis must "
                f"hold the {shape[0]} values of field.wavenumbers."
            )
        return powers

    def _report(self, theory: Array) -> None:
        if not self._reported:
            self._reported = True
            self._log.warning(
                "The log-likelihood is -inf because %s Later such points are not logged.",
                self._form.why_impossible(theory),
            )
