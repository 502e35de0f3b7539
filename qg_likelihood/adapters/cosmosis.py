"""A CosmoSIS module. ``ini/measured.ini`` and ``ini/survey.ini`` show its options."""

import configparser
import hashlib
import inspect
import json
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from itertools import takewhile
from pathlib import Path
from typing import Any

import numpy as np

from qg_likelihood._support.files import expand_home, write_all
from qg_likelihood._support.options import check_keys, choice, parse_yaml
from qg_likelihood.adapters import ParametricLikelihood
from qg_likelihood.adapters.data_block import SectionsTheory, VectorTheory
from qg_likelihood.bundle import Bundle
from qg_likelihood.errors import InputError, logger
from qg_likelihood.fields.binned import AngularField
from qg_likelihood.fields.binned.bins import statistic_named
from qg_likelihood.likelihood import OPTIONS, XiLikelihood
from qg_likelihood.readers.spectrum import TableBlock
from qg_likelihood.readers.surveys.cuts import cut_entries
from qg_likelihood.readers.table import read_numbers

_OPTION_SECTION = "module_options"  # cosmosis.datablock.option_section
_THEORIES = ("spectrum", "xi_section", "theory")
_OWN_OPTIONS = ("file", *_THEORIES, "python_path", "section", "suffix", "like_name")
_OWN_RESUME = ("nautilus", "polychord", "multinest")  # each reads `resume` in its section
# These name or choose the numbers, and are compared by those numbers.
_OF_THE_DATA = ("bundle", "data", "data_column", "xi0", "n_lags", "cuts")
_DEFAULTS = {k: v.default for k, v in inspect.signature(XiLikelihood).parameters.items()}

LogLike = Callable[[Any], float]
Config = tuple[str, LogLike]


def setup(options: Any) -> Config:
    """Read the module's section of the ``.ini`` file."""
    given = _section(options, _OPTION_SECTION)
    # CosmoSIS adds the keys of [DEFAULT] to every section.
    own = given.keys() - _section(options, "_cosmosis_default_section").keys()
    check_keys(own - cut_entries(given).keys(), "option", (), (*OPTIONS, *_OWN_OPTIONS))
    chosen = {
        name: _value(name, given[name])
        for name in (*OPTIONS, "spectrum", "xi_section", *own & {"theory"})
        if name in given and str(given[name]) not in ("", "null")
    }
    theory = {name: chosen.pop(name) for name in _THEORIES if name in chosen}
    if len(theory) > 1:
        raise InputError(f"give either {' or '.join(theory)}, and not both.")
    _add_cuts(chosen, {key: given[key] for key in own})
    if "theory" in theory:
        theory["suffix"] = str(given.get("suffix", ""))
        like, loglike = _from_pipeline(options, chosen, **theory)
    elif "xi_section" in theory:
        like, loglike = _from_section(chosen, theory["xi_section"])
    else:
        spectrum = theory.setdefault("spectrum", "gaussian")
        core = ParametricLikelihood(spectrum, given.get("python_path"), **chosen)
        like, loglike = core.like, _from_spectrum(core, given.get("section", "qg"))
    key = f"{given.get('like_name', 'qg')}_like"
    _check_unchanged(options, key, like.content_hash, _settings(like, chosen, theory))
    return key, loglike


def execute(block: Any, config: Config) -> int:
    """Write the log-likelihood into the block."""
    key, loglike = config
    block["likelihoods", key] = loglike(block)
    return 0


# The options


def _section(block: Any, name: str) -> dict[str, Any]:
    keys = block.keys(name) if block.has_section(name) else ()
    return {key.lower(): block[section, key] for section, key in keys}


def _value(name: str, value: Any) -> Any:
    """An option. An ``.ini`` file has no blocks or lists, so they are written as in YAML.

    Several data files may also stand side by side, as CosmoSIS lists things.
    """
    if name not in ("spectrum", "cuts", "data") or not isinstance(value, str):
        return value
    if name == "data" and _is_file(value):
        return value
    if value.startswith(("{", "[")):
        return _with_numbers(parse_yaml(value, f"the option {name}"))
    words = value.split()
    several = name == "data" and len(words) > 1 and any(map(_is_file, words))
    return words if several else value


def _is_file(name: str) -> bool:
    """`Path.is_file` would raise for a long list, which no file could be named."""
    return os.path.isfile(expand_home(name))  # noqa: PTH113


def _with_numbers(value: Any) -> Any:
    """PyYAML leaves 1e-3 in a list as text, where Cobaya reads a number."""
    if isinstance(value, list):
        with suppress(TypeError, ValueError):
            return np.array(value, np.float64).tolist()
    return value


def _add_cuts(chosen: dict[str, Any], section: Mapping[str, Any]) -> None:
    """Add a section's ``angle_range_*``, ``cut_*`` and ``data_sets`` to the `cuts`."""
    entries = cut_entries(section)
    if str(entries.get("data_sets")) == "all":
        del entries["data_sets"]
    if entries:
        cuts = chosen.get("cuts", [])
        chosen["cuts"] = [*(cuts if isinstance(cuts, list) else [cuts]), entries]


# The theories


def _from_spectrum(core: ParametricLikelihood, section: str) -> LogLike:
    """The log-likelihood of a block. CosmoSIS ignores case, so A_F comes back as a_f."""
    names = {name.lower(): name for name in (*core.required, *core.optional)}
    required = [name.lower() for name in core.required]
    optional = sorted(names.keys() - required)

    def loglike(block: Any) -> float:
        given = _section(block, section)
        check_keys(given, f"parameter in [{section}]", required, optional)
        return core({names[key]: float(value) for key, value in given.items()})

    return loglike


def _from_section(chosen: dict[str, Any], section: str) -> tuple[XiLikelihood, LogLike]:
    """A module of the user's own has written ξ, in the bundle's order."""
    like = XiLikelihood(**chosen)
    return like, lambda block: float(like(block[section, "xi"]))


def _from_pipeline(
    options: Any, chosen: dict[str, Any], theory: str, suffix: str
) -> tuple[XiLikelihood, LogLike]:
    """ξ is in the standard library's sections, or in the vector of the module `theory`."""
    pipeline = _section(options, "pipeline")
    modules = str(pipeline.get("modules", "")).split()
    earlier = takewhile(lambda name: name != pipeline.get("current_module"), modules)
    choice(theory, ["pipeline", *earlier], "theory (`pipeline`, or an earlier module)")
    replaced = _section(options, theory) if theory != "pipeline" else {}
    if replaced and suffix:
        raise InputError(f"suffix is for theory = pipeline; [{theory}] has its own.")
    chosen["bundle"] = Bundle.load(chosen.get("bundle", "toy"))
    if not isinstance(chosen["bundle"].field, AngularField):
        raise InputError(
            f"theory = {theory} needs a bundle of kind angular. For any other, write xi in "
            f"a module of your own, and name its section as xi_section."
        )
    _add_cuts(chosen, replaced)
    chosen.setdefault("add_constraint", True)  # the pipeline knows nothing of `remove`
    like = XiLikelihood(**chosen)
    assert isinstance(like.field, AngularField)
    for module in modules:
        if module != theory:
            _check_counted_once(options, module, chosen.get("data"), like.field)
    if replaced.get("do_pm_marg") and "gamma_t" in like.field.statistics:
        logger.warning(
            f"[{theory}] marginalises a point mass by widening its covariance, which this "
            f"likelihood does not use. Sample the point mass, or cut the small scales."
        )
    source: Callable[[Any], Any] = SectionsTheory(like.field, suffix)
    if theory != "pipeline":
        source = VectorTheory(like.field, str(replaced.get("like_name", "2pt")))
    return like, lambda block: float(like(source(block)))


def _check_counted_once(options: Any, module: str, data: Any, in_use: AngularField) -> None:
    """Refuse a module whose likelihood is summed too, and holds some of the same data."""
    other = _section(options, module)
    summed = _section(options, "pipeline").get("likelihoods")
    name = str(other.get("like_name", "2pt"))
    if "data_file" not in other or (summed is not None and name not in str(summed).split()):
        return
    tables = str(other.get("data_sets", "all")).split()
    if tables != ["all"] and not set(map(statistic_named, tables)) & set(in_use.statistics):
        return
    remedy = f"Take {module} out of `modules`, or set theory = {module}"
    parts = data if isinstance(data, list) else [data]
    files = [part.get("file") if isinstance(part, Mapping) else part for part in parts]
    ours = {expand_home(file).resolve() for file in files if isinstance(file, str)}
    if Path(str(other["data_file"])).resolve() in ours:
        raise InputError(
            f"the module {module} also has the likelihood of {other['data_file']}, so the "
            f"data would count twice. {remedy}."
        )
    if Path(str(other.get("file"))).name.startswith("2pt_"):
        logger.warning(f"If {module} holds the same data, they count twice. {remedy}.")


# Resuming


def _settings(
    like: XiLikelihood, chosen: Mapping[str, Any], theory: Mapping[str, Any]
) -> dict[str, Any]:
    """All that shapes the likelihood beside the bundle and the data.

    An option at its default is left out, so that chains resume after one is added.
    """
    others = [name for name in chosen if name not in _OF_THE_DATA]
    settings = {name: chosen[name] for name in others if chosen[name] != _DEFAULTS[name]}
    settings |= {name: value for name, value in theory.items() if value}
    settings["form"] = like.form
    settings["the choice of bins or lags"] = _digest(like.field.positions)
    if isinstance(spectrum := settings.get("spectrum"), Mapping) and "file" in spectrum:
        try:  # the plain numbers, as released chains recorded them
            table = read_numbers(spectrum["file"], "spectrum", None)
        except InputError:
            table = np.asarray(TableBlock.from_option(spectrum).read().rows)
        settings["spectrum"] = {**spectrum, "file": _digest(table)}
    return dict(json.loads(json.dumps(settings)))


def _digest(values: np.ndarray) -> str:
    return hashlib.sha256(values.astype("<f8").tobytes()).hexdigest()[:12]


def _check_unchanged(
    options: Any, key: str, content: str, settings: dict[str, Any]
) -> None:
    """Keep the hash and the settings beside the chain, and compare them on resuming."""
    module = str(_section(options, "pipeline").get("current_module"))
    records = []
    for root, resuming in _outputs(options):
        records.append(record := Path(f"{root}.{key}.hash"))
        if not resuming:
            continue
        text = record.read_text(errors="replace") if record.is_file() else content
        recorded, _, rest = text.partition("\n")
        # Release 0.3 kept the hash alone, but a chain's header holds its options.
        before = parse_yaml(rest, record) or settings | _in_header(Path(root), module)
        changed = [k for k in before | settings if before.get(k) != settings.get(k)]
        if changed or recorded != content:
            what = ", ".join(changed) or "the bundle or the data"
            raise InputError(
                f"[{module}]: {what} changed since {root} was started. Restore that, or "
                f"start afresh with resume = F in [runtime] and in the sampler's section."
            )
    text = f"{content}\n{json.dumps(settings)}\n"
    write_all(dict.fromkeys(records, text.encode()), overwrite=True)


def _in_header(chain: Path, module: str) -> dict[str, Any]:
    """Release 0.3's options of the form, as `_settings` has them, from a chain in text."""
    if not chain.is_file():
        return {}
    with chain.open(errors="replace") as file:
        comments = takewhile(lambda line: line.startswith("#"), file)
        header = "".join(line[3:] for line in comments if line.startswith("## "))
    ini = configparser.ConfigParser(strict=False, interpolation=None)
    with suppress(configparser.Error):
        ini.read_string(header.partition("START_OF_PARAMS_INI")[2].partition("END_OF_")[0])
    if module not in ini:
        return {}
    found = {}
    for name in "form", "y_covariance", "covariance_correction", "scale_by":
        word = ini[module].get(name, "").strip("\"'")
        if word.isidentifier() or not word:  # and not a reference such as %(FORM)s
            found[name] = None if word in ("", "null", _DEFAULTS[name]) else word
    return found | ({"form": found["form"] or "quasi_gaussian"} if "form" in found else {})


def _outputs(options: Any) -> Iterator[tuple[str, bool]]:
    """Each set of files that this run writes, and whether it carries on from them."""
    runtime = _section(options, "runtime")
    samplers = str(runtime.get("sampler", "")).split()
    if samplers == ["test"]:  # which leaves the chain alone
        return
    chain = str(_section(options, "output").get("filename", ""))
    resuming = bool(runtime.get("resume"))
    for name in set(samplers).intersection(_OWN_RESUME):
        own = _section(options, name)
        resuming = resuming or bool(own.get("resume"))
        # These files outlast the chain, and may be shared by chains of other names.
        if root := own.get(f"{name}_outfile_root"):
            yield str(Path(str(own.get("base_dir", ".")), str(root))), resuming
        elif chain:
            yield f"{chain.removesuffix('.txt')}.{name}", resuming
    if chain:  # CosmoSIS adds the ending if it is left out
        for root in {chain, f"{chain.removesuffix('.txt')}.txt"}:
            yield root, resuming
