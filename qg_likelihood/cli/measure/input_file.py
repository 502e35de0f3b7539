"""The calibration input that ``--write-input`` writes, and the run of ``--write-run``."""

import io
import math
import os
import textwrap
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from qg_likelihood._support import options
from qg_likelihood._support.arrays import Array
from qg_likelihood._support.files import expand_home
from qg_likelihood._support.options import format_yaml
from qg_likelihood._support.text import shell
from qg_likelihood.bundle.recipe import SpectrumRecipe
from qg_likelihood.calibration.lags import read_bounds
from qg_likelihood.cli.measure.fiducial import (
    Bounds,
    default_range,
    fiducial,
    guessed_range,
)
from qg_likelihood.cli.measure.maps import MapMeasurement
from qg_likelihood.errors import InputError, naming
from qg_likelihood.fields import LagField
from qg_likelihood.fields.binned.angular import FULL_SKY, AngularField
from qg_likelihood.fields.binned.mask import Mask
from qg_likelihood.fields.binned.tracer import Tracer
from qg_likelihood.model import XiModel
from qg_likelihood.readers.healpix import LISTED_NSIDE
from qg_likelihood.readers.spectrum import TableBlock, names_table

Files = list[tuple[Path, bytes]]

_MOST_LAGS = 128  # for a range that nobody asked for
_WITH_RANGE = "The error bars hold over `range`, so make it span your prior."
_WITHOUT_RANGE = (
    "Add `range: {NAME: [LOW, HIGH]}` for error bars that hold over your prior."
)
_OVER = "Or take the range from a run's prior, with `calibrate --over RUN.yaml`."
_STAND_IN = (
    "The spectrum is a power law with about the measured amplitude. For your own, give "
    "--spectrum CL.txt, or take it from a run's theory with `calibrate --at RUN.yaml`."
)
#: Between the slopes of galaxies' C_ℓ and of the CMB's at large angles.
_STAND_IN_SLOPE = -1.5
#: Of a table times A (ℓ / pivot)^n. A map's likelihood follows the spectrum over any prior.
_TABLE_PRIOR = {"A": [0.05, 5.0], "n": [-1.5, 1.5]}
#: The stand-in may be further off: this reaches from white noise to ℓ⁻³.
_STAND_IN_PRIOR = {"A": [0.02, 20.0], "n": [-1.5, 1.5]}


def files_for_lags(field: LagField, xi: Array, args: Namespace) -> Files:
    """The calibration input, any file that it names, and the run if it is wanted."""
    path: Path = args.write_input
    spectrum = fiducial(field, xi, args)
    block: dict[str, Any] = {"spectrum": spectrum, "n_lags": field.n_lags}
    recipe = SpectrumRecipe.from_options(block | {"field": field.to_options()})
    bounds = {}
    if not args.no_range and (args.range or field.n_lags <= _MOST_LAGS):
        bounds = default_range(field, spectrum) | dict(args.range)
    if bounds:
        read_bounds(bounds, recipe)
        block = {"spectrum": spectrum, "range": bounds} | block
    described, beside = field.to_files(path.stem)
    block |= {"realisations": recipe.realisations, "seed": 0, "field": described}
    comments = [_first_comment(args), _WITH_RANGE if bounds else _WITHOUT_RANGE, _OVER]
    files = [(path, format_yaml(block, *comments))]
    files += [(path.with_name(name), content) for name, content in beside.items()]
    if args.write_run:
        advice = (
            f"The priors match `range` in {path.name}; change both together."
            if bounds
            else f"{path.name} has no `range`, so the error bars hold near its fiducial."
        )
        params = {name: value for name, value in spectrum.items() if name != "model"}
        priors = bounds or default_range(field, spectrum) or guessed_range(params)
        run = _run(spectrum["model"], params, priors, args, advice)
        files.append((args.write_run, run))
    return files


def files_for_maps(measured: MapMeasurement, args: Namespace) -> Files:
    """The calibration input, the mask that was used, and the run if it is wanted."""
    path: Path = args.write_input
    field, files = _field_block(measured.field, path)
    comments = [_first_comment(args)]
    # The spectrum is judged on the whole sky, where nothing slow is needed.
    tracers = tuple(Tracer(spin=tracer.spin) for tracer in measured.field.tracers)
    whole = replace(measured.field, area=FULL_SKY, estimator="catalogue", tracers=tracers)
    unmasked = whole.cut(measured.field.positions)

    params, name = dict(args.params), args.spectrum
    if name is not None and not names_table(name):
        spectrum = {"model": name, **params}
        with naming("--spectrum and --params"):
            XiModel(unmasked, name).xi(**params)
        priors = {} if args.range else guessed_range(params)
    else:
        reach, described = _TABLE_PRIOR, TableBlock()
        if name in (None, "table"):
            reach = _STAND_IN_PRIOR
            table = path.with_name(f"{path.stem}_cl.txt")
            files.append((table, _stand_in_table(unmasked, measured.xi)))
            comments += textwrap.wrap(_STAND_IN, 88)
            measured.notes.append(_STAND_IN)
        else:
            with naming(f"--spectrum {name}"):
                described = TableBlock.from_option(name)
                (read := described.read()).on(unmasked)
            described = _in_unit_of_maps(described, read.unit, measured)
            table = expand_home(described.file)
        options.check_keys(params, "parameter of a table", (), _TABLE_PRIOR)
        # The first bin weighs multipoles of about 1/θ most.
        pivot = 1 / (unmasked.separations[0] * unmasked.radians)
        pivot = described.pivot or max(2, round(pivot))
        described = replace(described, file=_seen_from(path, table), pivot=pivot)
        spectrum = described.to_options() | params
        params = {"A": 1.0, "n": 0.0} | params
        priors = {
            "A": [end * params["A"] for end in reach["A"]],
            "n": [end + params["n"] for end in reach["n"]],
        }
    block = {"field": field, "spectrum": spectrum} | _cuts(measured.field)
    files.insert(0, (path, format_yaml(block, *comments)))
    if args.write_run:
        options.check_keys(dict(args.range), "parameter of --range", (), params)
        advice = "To hold a parameter fixed, replace its block with a number."
        priors |= dict(args.range)
        run = _run(spectrum["model"], params, priors, args, advice)
        files.append((args.write_run, run))
    return files


def _field_block(field: AngularField, path: Path) -> tuple[dict[str, Any], Files]:
    """The block ``field``, and the maps beside it. What all tracers share is said once."""
    files: dict[Path, bytes] = {}

    def saved(name: str, mask: Mask, rows: Sequence[np.ndarray]) -> dict[str, Any]:
        entry: dict[str, Any] = {"file": f"{path.stem}_{name}.npy", "ordering": "ring"}
        if mask.nside > LISTED_NSIDE:
            entry["nside"] = mask.nside
            table: Any = np.rec.fromarrays([mask.pixels, *rows])
            table.dtype.names = "PIXEL", *map(str, range(len(rows)))
        else:
            table = mask.filled(np.squeeze(rows)).astype(rows[0].dtype)
        np.save(file := io.BytesIO(), table)
        files[path.with_name(entry["file"])] = file.getvalue()
        return entry

    tracers, one_mask = [], len({t.mask.runs.tobytes() for t in field.tracers}) == 1
    for number, tracer in enumerate(field.tracers, 1):
        mask, block = tracer.mask, tracer.to_options()
        weights, variances = mask.kept_weights, tracer.noise_variances()
        name = "mask" if one_mask else f"mask_{number}"
        row = weights > 0 if (weights == 1).all() else weights
        block["mask"] = saved(name, mask, [row])
        if tracer.templates:
            rows = [row for template in tracer.templates for row in template.values]
            block["templates"] = [saved(f"templates_{number}", mask, rows)]
        del block["pixel_variance"]
        if _is_even(variances * weights) and (mask.is_fraction or not variances.any()):
            block["noise"] = float(f"{tracer.noise_power:.6g}")
        elif _is_even(variances):
            block["pixel_variance"] = float(f"{variances[0]:.6g}")
        else:
            block["pixel_variance"] = saved(f"variance_{number}", mask, [variances])
        tracers.append(block)
    block = {"kind": "angular", "estimator": "map"}
    for key in "mask", "remove", "beam", "pixel_window":
        if all(key in each and each[key] == tracers[0][key] for each in tracers):
            block[key] = [each.pop(key) for each in tracers].pop()
    block |= {"unit": field.unit, "edges": field.edges, "tracers": tracers}
    return block, [*files.items()]


def _is_even(values: Array) -> bool:
    return bool(np.ptp(values) <= 1e-9 * values.max())


def _cuts(field: AngularField) -> dict[str, Any]:
    """The key ``cuts``, if some pairs of tracers lack some bins."""
    cuts: list[dict[str, Any]] = []
    for pair in np.unique(field.all_bins.pairs, axis=0).tolist():
        edges = field.bin_edges[(field.pairs == pair).all(axis=1)]
        if not len(edges):
            cuts.append({"pair": pair, "drop": True})
        elif (edges.min(), edges.max()) != (field.edges[0], field.edges[-1]):
            low, high = float(edges.min()), float(edges.max())
            cuts.append({"pair": pair, "min": low, "max": high})
    return {"cuts": cuts} if cuts else {}


def _in_unit_of_maps(
    table: TableBlock, unit: str | None, measured: MapMeasurement
) -> TableBlock:
    """A table whose own `unit` of temperature is known, converted to that of the maps."""
    if not unit or not (others := set(measured.units) - {unit, None}):
        return table
    if len(set(measured.units)) > 1:
        raise InputError(
            f"the spectrum is in {unit}^2, but only some of the maps are in "
            f"{others.pop()}. Convert those to {unit}, or give the table in the maps' "
            f"units."
        )
    wanted = measured.units[0]
    measured.notes.append(f"the spectrum is converted from {unit}^2 to {wanted}^2")
    return replace(table, unit=wanted)


def next_commands(args: Namespace) -> list[str]:
    """What turns the files into a chain."""
    calibrate = ["qg-likelihood", "calibrate", args.write_input, "-o", _bundle(args)]
    return [f"    {shell(*words)}" for words in (calibrate, ["cobaya-run", args.write_run])]


def _bundle(args: Namespace) -> Path:
    return Path(args.write_input).with_suffix(".npz")


def _seen_from(yaml_file: Path, path: Path) -> str:
    """A path as a calibration input names it: from its own folder, unless it is far off."""
    relative = os.path.relpath(path.resolve(), yaml_file.resolve().parent)
    return str(path) if path.is_absolute() and relative.startswith("..") else relative


def _first_comment(args: Namespace) -> str:
    return f"The field of {args.output.name}. Put `spectrum` near the fit that you expect."


def _run(model: str, given: dict, priors: Bounds, args: Namespace, advice: str) -> bytes:
    """A Cobaya input. Parameters without a prior stay at the fiducial."""
    if not priors:
        raise InputError("the run needs a parameter to fit. Give --range NAME=LOW:HIGH.")
    params = dict(given)
    for name, (low, high) in priors.items():
        if low >= high:
            raise InputError(
                f"the prior of {name} runs from {low:g} to {high:g}; reverse it."
            )
        start = params.get(name, math.nan)
        params[name] = {
            "prior": {"min": low, "max": high},
            "ref": start if low < start < high else (low + high) / 2,
            "proposal": float(f"{(high - low) / 50:.2g}"),
        }
    likelihood = {"bundle": str(_bundle(args)), "data": str(args.output)}
    # A large survey's posterior is far narrower than the first proposals.
    mcmc = {"Rminus1_stop": 0.01, "learn_every": "200d", "max_tries": 100_000}
    run = {
        "theory": {"qg_likelihood.XiTheory": {"spectrum": model}},
        "likelihood": {"qg_likelihood.QGLikelihood": likelihood},
        "params": params,
        "sampler": {"mcmc": mcmc},
        "output": str(args.write_run.parent / "chains" / args.write_run.stem),
    }
    start = f"Fit {args.output.name}. From the folder where it was measured, run"
    return format_yaml(run, start, *next_commands(args), advice)


def _stand_in_table(field: AngularField, measured: Array) -> bytes:
    """Power laws whose ξ are about as large as those measured, and that a sky can have."""
    template = field.expected_xi(field.wavenumbers**_STAND_IN_SLOPE)
    amplitudes = np.zeros((field.n_tracers,) * 2)
    for a, b in zip(*np.triu_indices(field.n_tracers), strict=True):
        rows = (field.pairs == [a + 1, b + 1]).all(axis=1)
        xi, unit = measured[rows], template[rows]
        overlap = np.linalg.norm(xi) * np.linalg.norm(unit) if a == b else xi @ unit
        amplitudes[a, b] = amplitudes[b, a] = overlap / (unit @ unit or 1.0)
    scale = np.sqrt(np.outer(amplitudes.diagonal(), amplitudes.diagonal()))
    if not scale.all():
        raise InputError("xi is 0 in every bin of a map, so it suggests no spectrum.")
    values, vectors = np.linalg.eigh(amplitudes / scale)
    amplitudes = (vectors * values.clip(0.01)) @ vectors.T * scale
    ell = np.array([1.0, 1e6])
    powers = np.outer(ell**_STAND_IN_SLOPE, amplitudes[np.triu_indices(len(scale))])
    header = "A stand-in. The columns are ell, and C_ell of the pairs 11, 12, .., 22, .."
    file = io.BytesIO()
    np.savetxt(file, np.column_stack([ell, powers]), "%.6g", header=header)
    return file.getvalue()
