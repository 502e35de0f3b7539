"""`XiLikelihood` as a Cobaya likelihood."""

import hashlib
from typing import Any

from cobaya.likelihood import Likelihood
from cobaya.log import LoggedError

from qg_likelihood.bundle import find_bundle
from qg_likelihood.errors import InputError
from qg_likelihood.forms import FORMS
from qg_likelihood.likelihood import XiLikelihood
from qg_likelihood.version import __version__


class QGLikelihood(Likelihood):
    """
    Likelihood of a two-point correlation function, using the quasi-Gaussian
    approximation of Wilking & Schneider \\cite{Wilking:2013} or a form to compare it with.
    """

    bundle: str
    form: str
    data: str | None
    n_lags: int | None
    y_covariance: str

    def initialize(self) -> None:
        try:
            self.log.info("Using the bundle %s.", find_bundle(self.bundle))
            self._like = XiLikelihood(
                self.bundle,
                form=self.form,
                data=self.data,
                n_lags=self.n_lags,
                y_covariance=self.y_covariance,
                logger=self.log,
            )
        except InputError as error:
            raise LoggedError(self.log, "%s", error) from None
        self._needs = FORMS[self.form].needs
        if self._needs != "xi":
            self.log.info(
                "The form %s needs a theory with get_%s(field), such as XiTheory. If yours "
                "has only get_xi, use form: quasi_gaussian.",
                self.form,
                self._needs,
            )
        self._check_unchanged()

    def get_version(self) -> str:
        """The package version, and hashes of what the bundle and the data hold."""
        version = f"{__version__}+bundle{self._like.bundle.content_hash}"
        if self._like.data is None:
            return version
        digest = hashlib.sha256(self._like.data.astype("<f8").tobytes())
        return f"{version}.data{digest.hexdigest()[:12]}"

    def _check_unchanged(self) -> None:
        """On resuming, Cobaya hands back the recorded version but does not compare it."""
        recorded = str(self.version).partition("+")[2].split(".")
        current = self.get_version().partition("+")[2].split(".")
        if recorded[0].startswith("bundle") and recorded != current:
            changed = "bundle" if recorded[0] != current[0] else "data"
            raise LoggedError(
                self.log,
                "The %s (%s) changed since this chain was started. Restore the file, or "
                "start afresh with --force. In `post`, list this likelihood under `remove` "
                "as well as `add`.",
                changed,
                getattr(self, changed),
            )

    def get_requirements(self) -> dict[str, Any]:
        return {self._needs: {"field": self._like.field}}

    def initialize_with_provider(self, provider: Any) -> None:
        super().initialize_with_provider(provider)
        self._theory = getattr(provider, f"get_{self._needs}")  # slow to look up

    def logp(self, **params_values: Any) -> float:
        theory = self._theory(self._like.field)
        value = (
            self._like(theory) if self._needs == "xi" else self._like(mode_powers=theory)
        )
        if not isinstance(value, float):
            raise LoggedError(self.log, "get_%s must return one vector.", self._needs)
        return value
