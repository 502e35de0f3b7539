"""A user's Cobaya input, opened so that its prior and theory can be called directly."""

import logging
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from cobaya.component import get_component_class
from cobaya.input import update_info
from cobaya.log import LoggedError, NoLogging
from cobaya.yaml import InputSyntaxError, yaml_load_file

from qg_likelihood._support import options
from qg_likelihood._support.arrays import Array
from qg_likelihood._support.files import PathLike, expand_home, find
from qg_likelihood._support.ranks import ALONE, Team
from qg_likelihood.bundle import Bundle
from qg_likelihood.cobaya_plugin.inputs import after_post, blocks_of
from qg_likelihood.cobaya_plugin.theory import XiTheory
from qg_likelihood.diagnostics.submodel import build_model, submodel
from qg_likelihood.diagnostics.theory import RunTheory, Theories
from qg_likelihood.errors import InputError, logger
from qg_likelihood.forms import Settings, find_form
from qg_likelihood.likelihood import OPTIONS, XiLikelihood
from qg_likelihood.readers.selection import DataOptions, select_for

_SETTINGS = ("packages_path", "stop_at_error", "auto_params")
_TAIL = 3e-5  # the probability above 4σ


class Run:
    """The prior, the theory and one `QGLikelihood` of a Cobaya input.

    Points are arrays of the sampled parameters, in the order of `names`. The members of
    a `team` share the calls to the theory, so all must use the run in step.

    `bundle` takes the place of the run's. With `whole`, the run's form, data and cuts are
    ignored, and the theory is asked for all of the bundle's ξ. The parameters in `bounds`
    get flat priors between them. Only a run that `may_be_fixed` need sample nothing.
    """

    def __init__(
        self,
        source: PathLike | Mapping[str, Any],
        likelihood: str | None = None,
        team: Team = ALONE,
        *,
        bundle: Bundle | None = None,
        whole: bool = False,
        may_be_fixed: bool = False,
        bounds: Mapping[str, Sequence[float]] | None = None,
    ) -> None:
        self.team = team
        #: How much has been done of each kind of work, for a display of progress.
        self.done = Counter[str]()
        self.source, self.info = read_run(source)
        with naming_run(self.source):
            self._flatten_priors(bounds or {})
            self.name, blocks = choose_likelihood(self.info, likelihood)
            #: The flag by which a command picks the same likelihood, if it needs one.
            self.choice = ["--likelihood", self.name] if len(blocks) > 1 else []
            self.options = {k: v for k, v in blocks[self.name].items() if k in OPTIONS}
            self.bundle = bundle or Bundle.load(self.options["bundle"])
            if whole:
                self.options = {"form": "gaussian"}
            self.options["form"] = self.options["form"] or self.bundle.best_form
            form = find_form(self.options["form"], self.bundle)
            self.settings = Settings(**self._options_of(Settings))
            chosen = DataOptions(**self._options_of(DataOptions))
            self.field, self.data, _ = select_for(self.bundle, chosen, logger)
            self.form = form(self.bundle, self.field, self.settings)
            others = [name for name in self.info["likelihood"] if name != self.name]
            product = self._product()
            self.info = submodel(self.info, self.name, {product: {"field": self.field}})
            build = partial(build_model, self.info, self.name)
            self.theory = RunTheory(build, self.form, product)
        self._model = self.theory.model
        if others and team.is_root:
            logger.warning("Testing %s alone, without %s.", self.name, ", ".join(others))
        self._prior = self._model.prior
        self.names: list[str] = list(self._model.parameterization.sampled_params())
        if not (self.names or may_be_fixed):
            raise InputError(f"{self.source} samples no parameter; give one a `prior`.")

    def _product(self) -> str:
        """What a chain takes the mean from. A form that takes either prefers ξ."""
        theories = (_theory(*item) for item in self.info.get("theory", {}).items())
        if "xi" in self.form.takes and any(hasattr(one, "get_xi") for one in theories):
            return "xi"
        return self.form.takes[0]

    def _flatten_priors(self, bounds: Mapping[str, Sequence[float]]) -> None:
        params = self.info.get("params", {})
        sampled = [name for name, block in params.items() if "prior" in block]
        for name, (low, high) in bounds.items():
            block = params[options.choice(name, sampled, "sampled parameter")]
            if not low < high:
                raise InputError(f"the range of {name} must have its lower end first.")
            block |= {"prior": {"min": low, "max": high}, "ref": None}

    def _options_of(self, group: type) -> dict[str, Any]:
        return {k: v for k, v in self.options.items() if k in vars(group())}

    def likelihood(self) -> XiLikelihood:
        """The run's likelihood, as a chain would use it."""
        chosen: dict[str, Any] = self.options | {"bundle": self.bundle}
        return XiLikelihood(**chosen)

    def is_flat(self, name: str) -> bool:
        """Whether a sampled parameter's prior is uniform, and there is no external one."""
        pdf = self._prior.pdf[self.names.index(name)]
        return pdf.dist.name == "uniform" and not self.info.get("prior")

    def from_unit_cube(self, uniform: Array) -> Array:
        """Map uniform points to points that follow each parameter's own prior."""
        pairs = zip(self._prior.pdf, uniform.T, strict=True)
        return np.column_stack([pdf.ppf(column) for pdf, column in pairs])

    def to_unit_cube(self, points: Array) -> Array:
        """The inverse of `from_unit_cube`."""
        pairs = zip(self._prior.pdf, points.T, strict=True)
        return np.column_stack([pdf.cdf(column) for pdf, column in pairs])

    def support(self) -> Array:
        """The lower and the upper end of each prior, which may be infinite."""
        return np.transpose([pdf.support() for pdf in self._prior.pdf])

    def bounds(self) -> Array:
        """`support`, with an unbounded prior cut at 4σ."""
        support = self.support()
        tails = self.from_unit_cube(np.tile([[_TAIL], [1 - _TAIL]], len(self.names)))
        return np.where(np.isfinite(support), support, tails)

    def log_prior(self, points: Array) -> Array:
        """The log-prior of each point, external priors included. It calls no theory."""
        with naming_run(self.source):
            return np.array([self._model.logprior(point) for point in points])

    def log_external(self, points: Array) -> Array:
        """The part of `log_prior` that is from external priors."""
        if not self.info.get("prior"):
            return np.zeros(len(points))
        with naming_run(self.source):
            return np.array([sum(self._model.logpriors(point)[1:]) for point in points])

    def evaluate(
        self, points: Array, *, with_powers: bool = False
    ) -> tuple[Array, Array, Theories]:
        """Return the log-prior, its part from external priors, and the theories.

        A point that the theory rejects counts as outside the prior, as it would in a
        chain. Such points get the bundle's fiducial ξ as a placeholder.
        """
        points = points[self.team.share(len(points))]
        with_powers |= "mode_powers" in self.form.takes
        log_prior, log_external = np.full((2, len(points)), -np.inf)
        xi = np.tile(self.bundle.xi_mean[self.field.positions], (len(points), 1))
        powers = np.full((len(points), self.theory.n_powers if with_powers else 0), np.nan)
        with naming_run(self.source):
            for row, point in enumerate(points):
                result = self._model.logposterior(point)
                self.done["theories"] += 1
                if result.logpost == -np.inf:
                    continue
                log_prior[row] = result.logprior
                log_external[row] = sum(result.logpriors[1:])
                try:
                    xi[row], found = self.theory.current(point, with_powers=with_powers)
                except InputError as error:
                    raise InputError(f"at {self.describe(point)}, {error}") from None
                if found is not None:
                    powers[row] = found
        join = self.team.join
        return join(log_prior), join(log_external), Theories(join(xi), join(powers))

    def simulate_by_theory(
        self,
        points: Array,
        rng: np.random.Generator,
        done: Callable[[], Any] = lambda: None,
    ) -> Array:
        """One measurement at each point, from the theory's ``simulate_xi``."""
        generators, mine = rng.spawn(len(points)), self.team.share(len(points))
        xi = np.empty((len(mine), self.field.size))
        with naming_run(self.source):
            for row, index in enumerate(mine):
                if not row or (points[index] != points[index - 1]).any():
                    self._model.logposterior(points[index])
                xi[row] = self.theory.simulate(generators[index])
                self.done["simulations"] += 1
                done()
        return self.team.join(xi)

    def describe(self, point: Array, digits: int = 4) -> str:
        """A point as ``A=1.2 k0=0.9``."""
        words = (f"{k}={v:.{digits}g}" for k, v in zip(self.names, point, strict=True))
        return " ".join(words) or "its fixed values"

    def spectrum_at(self, point: Array) -> dict[str, Any] | None:
        """The ``spectrum`` block of a calibration input, if the theory is `XiTheory`."""
        for theory in self._model.theory.values():
            if type(theory) is XiTheory:  # a subclass may change ξ
                with naming_run(self.source):
                    self._model.logposterior(point)
                values = dict(self._model.parameterization.to_input(point))
                for name in theory.input_params_extra:
                    values[name] = self._model.provider.get_param(name)
                names = [*theory.input_params, *sorted(theory.input_params_extra)]
                return {"model": theory.spectrum, **{p: float(values[p]) for p in names}}
        return None


def read_run(source: PathLike | Mapping[str, Any]) -> tuple[str, dict[str, Any]]:
    """What to call a Cobaya input, and the blocks of its model with their defaults."""
    name = "the input"
    if not isinstance(source, Mapping):
        find(source, "Cobaya input")
        # Not resolved: Cobaya looks for !defaults beside a link, and not its target.
        name = str(Path.cwd() / expand_home(source))
    with naming_run(name):
        content = source if isinstance(source, Mapping) else yaml_load_file(name)
        return name, update_info(_checked_blocks(content))


@contextmanager
def naming_run(name: str) -> Iterator[None]:
    """Cobaya stays quiet inside, and any error names the run."""
    try:
        with NoLogging(logging.CRITICAL):
            yield
    except (InputError, LoggedError, InputSyntaxError, UnicodeError) as error:
        raise InputError(f"{name}: {error}") from None


def choose_likelihood(
    info: Mapping[str, Any], name: str | None
) -> tuple[str, dict[str, dict]]:
    """The name of the `QGLikelihood` that is meant, and the options of each."""
    blocks = blocks_of(info, "likelihood", "QGLikelihood")
    if not blocks:
        raise InputError("there is no qg_likelihood.QGLikelihood under `likelihood`.")
    if name is None and len(blocks) > 1:
        raise InputError(f"choose one of {', '.join(blocks)} with --likelihood.")
    return options.choice(name or next(iter(blocks)), blocks, "likelihood"), blocks


def _theory(name: str, block: Mapping[str, Any]) -> Any:
    """The class or the instance that a block under ``theory`` stands for."""
    return block.get("external") or get_component_class(
        name, "theory", block.get("python_path"), block.get("class")
    )


def _checked_blocks(content: Any) -> dict[str, Any]:
    """The blocks of a Cobaya input that define its model."""
    if not isinstance(content, Mapping):
        raise InputError("not a Cobaya input; `qg-likelihood init` writes some examples.")
    content = after_post(content)
    return {
        key: options.mapping(content[key], key, "in yaml/measured.yaml")
        for key in ("theory", "likelihood", "params", "prior")
        if content.get(key)
    } | {key: content[key] for key in _SETTINGS if key in content}
