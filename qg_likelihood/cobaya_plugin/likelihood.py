"""`XiLikelihood` as a Cobaya likelihood."""

from typing import Any

import numpy as np
from cobaya.likelihood import Likelihood
from cobaya.log import LoggedError
from cobaya.model import Model

from qg_likelihood.bundle import Bundle, find_bundle
from qg_likelihood.cobaya_plugin.resuming import Resumable, callers
from qg_likelihood.errors import InputError
from qg_likelihood.forms import Settings
from qg_likelihood.forms.gaussian import GaussianForm
from qg_likelihood.likelihood import OPTIONS, XiLikelihood
from qg_likelihood.version import __version__


class QGLikelihood(Resumable, Likelihood):
    """
    Likelihood of a two-point correlation function, using the quasi-Gaussian
    approximation of Wilking & Schneider \\cite{Wilking:2013} or a form to compare it with.
    """

    bundle: str
    form: str
    data: str | None
    data_column: str | int | None
    xi0: float | None
    n_lags: int | None
    cuts: Any
    y_covariance: str
    covariance_correction: str
    scale_by: str | None
    add_constraint: bool

    # Their defaults are those of `XiLikelihood`.
    _later_options = (
        "data_column",
        "xi0",
        "covariance_correction",
        "scale_by",
        "cuts",
        "add_constraint",
    )

    @classmethod
    def get_modified_defaults(cls, defaults: dict, input_options: Any = ()) -> dict:
        """Record the bundle's best form, where the input leaves it out."""
        if "form" not in input_options and "bundle" in input_options:
            defaults = defaults | {"form": Bundle.best_form_in(input_options["bundle"])}
        return super().get_modified_defaults(defaults, input_options)

    def initialize(self) -> None:
        try:
            self.log.info("Using the bundle %s.", find_bundle(self.bundle))
            chosen = {name: getattr(self, name) for name in OPTIONS if hasattr(self, name)}
            self._like = XiLikelihood(**chosen, logger=self.log)
        except InputError as error:
            raise LoggedError(self.log, "%s", error) from None
        self._products = [self._like.needs]
        if self._like.takes_either:
            self._products = ["mode_powers" if _has_only_powers() else "xi"]
        else:
            message = "The form %s needs a theory with get_%s(field)."
            self.log.info(message, self._like.form, self._like.needs)
        files = {"bundle": self.bundle, "data": self.data}
        self.guard_resuming(self._like.content_hash, files)

    def get_version(self) -> str:
        """The package version, and hashes of what the bundle and the data hold."""
        return f"{__version__}+{self._like.content_hash}"

    def get_can_provide_params(self) -> list[str]:
        """χ² with the bundle's covariance. The longer name tells two likelihoods apart."""
        return ["plain_chi2", f"{self.get_name()}_plain_chi2"]

    def get_requirements(self) -> dict[str, Any]:
        return {product: {"field": self._like.field} for product in self._products}

    def _log_products(self) -> None:
        like, methods = self._like, " and ".join(f"get_{p}(field)" for p in self._products)
        self.log.info("The form %s uses the theory's %s.", like.form, methods)
        if "mode_powers" in self._products:
            return
        self.log.info("It has no get_mode_powers, so its spectrum is inferred from xi.")
        removed = getattr(like.field, "remove", None)
        if removed in ("mean", "dipole") and not hasattr(self, "add_constraint"):
            self.log.warning(
                "The data have lost their %s, and get_xi is taken to include that integral "
                "constraint. If it gives the plain xi, set add_constraint: true.",
                removed,
            )

    def initialize_with_provider(self, provider: Any) -> None:
        super().initialize_with_provider(provider)
        like, theories = self._like, provider.model.theory.values()
        offered = any(hasattr(theory, "get_mode_powers") for theory in theories)
        if like.takes_either and offered and "mode_powers" not in self._products:
            self._products.append("mode_powers")
            provider.model.add_requirements(self.get_requirements())  # and returns here
            return
        if like.takes_either and not hasattr(self, "_get_xi"):
            self._log_products()
        if self.output_params:
            settings = Settings(add_constraint=getattr(self, "add_constraint", False))
            self._gaussian = GaussianForm(like.bundle, like.field, settings)
            self._whitener = like.bundle.whitener(like.field)[1]
        # These are slow to look up.
        self._get_xi, self._get_powers = (
            getattr(provider, f"get_{name}") if name in self._products else None
            for name in ("xi", "mode_powers")
        )
        own = getattr(self._get_xi, "__module__", "").startswith("qg_likelihood.")
        if own and getattr(self, "add_constraint", False):
            raise LoggedError(
                self.log, "This theory includes the constraint; leave add_constraint out."
            )
        if own and getattr(self._get_powers, "__module__", "") == self._get_xi.__module__:
            self._get_xi = None  # which would only repeat what the powers give

    def logp(self, _derived: dict[str, float] | None = None, **params_values: Any) -> float:
        like = self._like
        xi = self._get_xi and self._get_xi(like.field)
        powers = self._get_powers and self._get_powers(like.field)
        value = like(xi, mode_powers=powers)
        if not isinstance(value, float):
            raise LoggedError(self.log, "get_%s must return one vector.", self._products[0])
        if self.output_params and _derived is not None:
            _derived.update(dict.fromkeys(self.output_params, self._plain_chi2(xi, powers)))
        return value

    def _plain_chi2(self, xi: Any, powers: Any) -> float:
        like, form = self._like, self._gaussian
        mean = form.vector(None if xi is None else form.expected_xi(xi), powers)
        data = like.bundle.xi_mean[like.field.positions] if like.data is None else like.data
        return float(np.square(self._whitener @ (data - mean)).sum())


def _has_only_powers() -> bool:
    """Whether no theory of the model being built has get_xi, but one has get_mode_powers.

    Cobaya has no requirement of one product or another, and shows a component the model
    only once its requirements are met. But the model is the caller. If it is not found,
    such a run is refused for want of ξ; no likelihood changes.
    """
    selves = (frame.f_locals.get("self") for frame in callers())
    theories = next((own.theory.values() for own in selves if isinstance(own, Model)), ())
    xi, powers = (
        any(hasattr(t, f"get_{p}") for t in theories) for p in ("xi", "mode_powers")
    )
    return powers and not xi
