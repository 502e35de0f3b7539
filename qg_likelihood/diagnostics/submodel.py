"""The part of a Cobaya input that one of its likelihoods depends on."""

import re
from collections.abc import Collection, Mapping
from typing import Any

from cobaya.component import ComponentNotInstalledError
from cobaya.input import update_info
from cobaya.log import LoggedError
from cobaya.model import Model

from qg_likelihood.errors import InputError, logger

Info = dict[str, Any]
_REST = "one"  # Cobaya's likelihood that takes every parameter that nothing else does


def build_model(info: Info, name: str, request: Mapping[str, Any]) -> Any:
    """The model, with the likelihood `name` made flat: it only asks for the theory."""
    flat = {"external": lambda _self=None: 0.0, "requires": dict(request)}
    info = update_info(info | {"likelihood": info["likelihood"] | {name: flat}})
    try:
        return Model(
            info["params"],
            info["likelihood"],
            info.get("prior"),
            info.get("theory"),
            packages_path=info.get("packages_path"),
            stop_at_error=bool(info.get("stop_at_error")),
            skip_unused_theories=True,
        )
    except ComponentNotInstalledError as error:
        if "CAMB" not in str(error):
            raise
        raise InputError(
            "the theory needs CAMB. Install it with `pip install 'qg-likelihood[ccl]'`."
        ) from None


def submodel(info: Info, name: str, request: Mapping[str, Any]) -> Info:
    """`info` without the likelihoods, theories, parameters and priors that `name` ignores.

    Parameters of other likelihoods would add dimensions to every credible region, and
    their theories would cost time.
    """
    params = info.get("params") or {}
    inputs = {k: v for k, v in params.items() if "prior" in v or "value" in v}
    outputs = [k for k in params if k not in inputs and params[k].get("derived") is True]
    outputs = [k for k in outputs if not re.search("^chi2__|plain_chi2$", k)]
    info = {"theory": {}, "prior": {}} | info
    if len(info["likelihood"]) == 1:
        return info | {"params": inputs | {k: params[k] for k in outputs}}

    theories, derived = _as_in_the_chain(info, name, request)
    info |= {"theory": theories, "likelihood": {name: None, _REST: None}}
    while True:
        kept = [k for theory in info["theory"] for k in derived.get(theory, ())]
        info["params"] = inputs | {k: params[k] for k in kept if k in outputs}
        model = build_model(info, name, request)
        used = {k: v for k, v in info["theory"].items() if _is_used(model, k)}
        if len(used) == len(info["theory"]):
            break
        info["theory"] = used

    spare = list(model.likelihood[_REST].input_params)
    spare += [k for k in model.parameterization.dropped_param_set() if k in inputs]
    spare += [k for t in model.theory.values() for k in getattr(t, "idle_params", ())]
    trials = [spare, *([k] for k in spare)]
    dropped: set[str] = set()
    for more in trials:  # a theory may ask for a parameter only once it is running
        if not dropped.issuperset(more) and _builds(
            _without(info, model, {*dropped, *more}), name, request
        ):
            dropped.update(more)
    return _without(info, model, dropped)


def _as_in_the_chain(
    info: Info, name: str, request: Mapping[str, Any]
) -> tuple[Info, dict[str, list[str]]]:
    """The theories, and what each derives. The whole model decides who gets a parameter."""
    try:
        model = build_model(info, name, request)
    except (InputError, LoggedError, OSError) as error:
        logger.warning(
            "The other likelihoods do not start, and a chain would not: %s", error
        )
        return info["theory"], {}
    theories, derived = {}, {}
    for key, block in info["theory"].items():
        theory = model.theory[key]
        derived[key] = theory.get_attr_list_with_helpers("output_params")
        if theory.get_allow_agnostic():  # or it would take those of the likelihoods too
            own = theory.get_attr_list_with_helpers("input_params")
            block = {**(block or {}), "input_params": list(dict.fromkeys(own))}
        theories[key] = block
    return theories, derived


def _is_used(model: Any, theory: str) -> bool:
    """Whether a theory is asked for more than parameters that are only to be recorded."""
    recorded = set(model.theory[theory].output_params) - model.requires_derived
    return any(asked.name not in recorded for asked in model.requested().get(theory, ()))


def _without(info: Info, model: Any, spare: Collection[str]) -> Info:
    """Drop the `spare` parameters that no other's definition or prior involves."""
    defined_by = model.parameterization.input_dependencies
    priors = {key: set(prior.params) for key, prior in model.prior.external.items()}

    def with_arguments(names: Collection[str]) -> set[str]:
        return set(names).union(*(defined_by.get(k, ()) for k in names))

    needed, count = with_arguments(info["params"].keys() - spare), 0
    while len(needed) > count:
        count = len(needed)
        varied = needed - model.parameterization.constant_params().keys()
        tied = {key for key, names in priors.items() if varied & with_arguments(names)}
        needed = needed.union(*(with_arguments(priors[key]) for key in tied))
    return info | {
        "params": {k: v for k, v in info["params"].items() if k in needed},
        "prior": {k: v for k, v in info["prior"].items() if needed and k in tied},
    }


def _builds(info: Info, name: str, request: Mapping[str, Any]) -> bool:
    try:
        build_model(info, name, request)
    except LoggedError:
        return False
    return True
