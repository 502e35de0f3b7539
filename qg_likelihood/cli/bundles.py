"""The commands ``calibrate``, ``info`` and ``mock``."""

import secrets
from argparse import Namespace
from pathlib import Path

import numpy as np

from qg_likelihood._support.files import atomic_write, prepare_output
from qg_likelihood._support.ranks import Team
from qg_likelihood.bundle import Bundle, find_bundle
from qg_likelihood.calibration import read_input
from qg_likelihood.calibration.job import Job
from qg_likelihood.calibration.mocks import calibrate_mocks
from qg_likelihood.cli.output import by_statistic, describe, format_xi, showing_notes
from qg_likelihood.errors import InputError
from qg_likelihood.fields.binned import BinnedField
from qg_likelihood.forms import Settings, stand_in
from qg_likelihood.transform import bounds_error

_MOCK_MARK = "SIMULATED by qg-likelihood mock"


def calibrate(args: Namespace) -> None:
    """Simulate a field or read a user's mocks, and write the bundle."""
    _check_flags(args)
    team = Team(args.comm)
    job = Job(team, progress=True, test_maps=not args.no_test_maps)
    if team.is_root:
        prepare_output(args.output, overwrite=args.force)
    if args.at or args.over:
        bundle = _through_a_run(args, job)
    elif args.input:
        bundle = read_input(args.input).with_range(dict(args.range)).calibrate(job)
    elif team.is_root:
        chosen = {k: getattr(args, k) for k in ("theory", "spacing", "n_lags", "column")}
        with showing_notes():
            bundle = calibrate_mocks(args.mocks, **chosen)
    if team.is_root:
        bundle.save(args.output, overwrite=args.force)
        print(f"Wrote {args.output}\n{describe(bundle)}")


def _check_flags(args: Namespace) -> None:
    if args.at and not args.input:
        raise InputError("--at needs the field: give INPUT.yaml, or an earlier BUNDLE.npz.")
    if bool(args.input or args.over) == bool(args.mocks):
        raise InputError("give INPUT.yaml, --over RUN.yaml or both; or else --mocks FILE.")
    if not args.mocks and (args.spacing or args.n_lags or args.column or args.theory):
        raise InputError(
            "--theory, --spacing, --n-lags and --column go with --mocks alone."
        )
    partners = {
        "range": ("INPUT.yaml or --over", not args.mocks),
        "simulations": ("--over", args.over),
        "likelihood": ("--at or --over", args.at or args.over),
        "params": ("--at", args.at),
    }
    for flag, (partner, is_there) in partners.items():
        if getattr(args, flag) and not is_there:
            raise InputError(f"--{flag} must go with {partner}.")


def _through_a_run(args: Namespace, job: Job) -> Bundle:
    from cobaya.mpi import set_mpi_disabled  # the other commands here load no sampler

    from qg_likelihood.diagnostics.over_prior import calibrate_at, calibrate_over

    set_mpi_disabled()  # each rank has a model of its own
    source, fiducial, bounds = args.input, None, dict(args.range)
    if args.at:
        with showing_notes():
            fiducial = calibrate_at(
                args.at,
                source,
                job,
                likelihood=args.likelihood,
                params=dict(args.params),
                bounds=None if args.over else bounds,
            )
        if not args.over:
            return fiducial
    return calibrate_over(
        args.over,
        None if fiducial else source,
        job,
        likelihood=args.likelihood,
        count=args.simulations,
        bounds=bounds,
        fiducial=fiducial,
    )


def info(args: Namespace) -> None:
    """Say what a bundle holds."""
    print(f"{find_bundle(args.bundle)}\n{describe(Bundle.load(args.bundle))}")


def mock(args: Namespace) -> None:
    """Write one simulated measurement. Only an earlier mock is replaced unasked."""
    bundle = Bundle.load(args.bundle)
    seed = secrets.randbits(32) if args.seed is None else args.seed
    field, rng = bundle.field, np.random.default_rng(seed)
    xi, origin = bundle.simulate(dict(args.params), rng)
    if xi is None:
        xi = stand_in(bundle, field, Settings()).draw(bundle.xi_mean, 1, rng)[0]
    origin, earlier = f"{origin}, seed {seed}", _earlier_mock(args.output)
    method = [text] if (text := bundle.how_simulated(field, 1)) else []
    columns, names = [field.separations, xi], ["separation", "xi"]
    as_text = args.output.suffix.lower() != ".npy"
    if as_text and isinstance(field, BinnedField) and len(field.bins.blocks()) > 1:
        *columns, statistics = by_statistic(field.bins, field.separations, xi)
        names = ["tracer1", "tracer2", "separation", *statistics]
    with atomic_write(args.output, overwrite=args.force or bool(earlier)) as file:
        file.write(format_xi(args.output, columns, [_MOCK_MARK, origin, *method], names))
    print(f"Wrote {args.output}: {origin}", *method, sep="\n")
    if earlier:
        print(f"It replaces the mock with {earlier}")
    if not field.possible(xi):
        lags = bounds_error(xi, "xi").lag
        print(f"WARNING: this spectrum is too steep for float64; set n_lags below {lags}.")


def _earlier_mock(path: Path) -> str | None:
    """How to remake the mock at `path`, if that is what is there."""
    if not path.is_file():
        return None
    with path.open("rb") as file:
        lines = file.read(4096).splitlines()
    if len(lines) > 1 and lines[0] == f"# {_MOCK_MARK}".encode():
        return lines[1].decode(errors="replace").removeprefix("# ")
    return None
