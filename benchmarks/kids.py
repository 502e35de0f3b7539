"""CCLTheory on KiDS-1000, DES Y3 and DES Y1, from the shipped YAML files.

It compares ξ with plain pyccl's, and times both. Without DATA, the survey is the invented
one of yaml/shear.yaml. The headers of the YAML files say where the public files are.
"""

import logging
import tempfile
import time
from collections.abc import Callable
from contextlib import chdir
from copy import deepcopy
from pathlib import Path
from typing import Any

import numpy as np
import pyccl
from cobaya.model import get_model
from cobaya.yaml import yaml_load_file
from scipy.interpolate import CubicSpline

import qg_likelihood as qg
from qg_likelihood._support.text import format_table
from qg_likelihood.calibration.job import Job
from qg_likelihood.cli import main as command
from qg_likelihood.diagnostics.over_prior import calibrate_at
from qg_likelihood.readers.redshifts import match_distributions, read_distributions

from setups import EXAMPLES, TINY, command_line, sized

LIKELIHOOD, THEORY = "qg_likelihood.QGLikelihood", "qg_likelihood.CCLTheory"
K_MAX = sized(30, 2)
FILES = {
    "kids1000": "kids1000/xipm.fits",
    "des_y3": "shear/des_y3.fits",
    "des_y1": "des_y1/sacc.fits",
}


class Example:
    """A shipped run, calibrated in the working directory."""

    def __init__(self, name: str) -> None:
        run, start = EXAMPLES / f"{name}.yaml", time.process_time()
        self.bundle = calibrate_at(run, EXAMPLES / f"calibrate_{name}.yaml", Job())
        print(f"\n{name}: calibrate --at takes {time.process_time() - start:.1f} s")
        self.info = yaml_load_file(str(run)) | {"output": None, "debug": logging.ERROR}
        self.options = self.info["likelihood"][LIKELIHOOD]
        if TINY:
            self.info["theory"][THEORY] |= {"k_max": 1}
        self.bundle.save(self.options["bundle"])
        if not Path(data := self.options["data"]).exists():
            command(["mock", self.options["bundle"], "--seed", "1", "-o", data])
        self.gaussian = qg.XiLikelihood(**self.options, form="gaussian")
        self.field = self.gaussian.field
        self.model = self.built(self.info["theory"])
        sampled = self.model.parameterization.sampled_params()
        self.reference = {name: self.info["params"][name]["ref"] for name in sampled}

    def built(self, theory: dict[str, Any]) -> Any:
        """A model that asks for ξ, and has no likelihood to wait for."""
        asks = {"external": lambda _self=None: 0, "requires": {"xi": {"field": self.field}}}
        params = {k: v for k, v in self.info["params"].items() if k != "plain_chi2"}
        own = {"theory": theory, "likelihood": {"asks": asks}, "params": params}
        return get_model(self.info | own)

    def accurate(self) -> Any:
        """The same with CAMB's own accuracy, and P(k) up to 30/Mpc."""
        theory = deepcopy(self.info["theory"])
        (theory["camb"] or {}).get("extra_args", {}).pop("AccuracyBoost", None)
        theory[THEORY]["k_max"] = K_MAX
        return self.built(theory)

    def xi(self, model: Any) -> np.ndarray:
        model.logposterior(self.reference)
        return model.provider.get_xi(self.field)

    def chi2(self, difference: np.ndarray) -> float:
        like = self.gaussian
        return 2 * (like(like.data) - like(like.data + difference))


class PlainPyccl:
    """ξ as a user of pyccl would find it: with its own CAMB, background and growth."""

    def __init__(self, example: Example) -> None:
        values = example.model.parameterization.to_input(example.reference)
        h, theory = values["H0"] / 100, example.info["theory"]
        camb = (theory["camb"] or {}).get("extra_args", {})
        camb = {"halofit_version": camb.get("halofit_version", "mead2020"), "kmax": K_MAX}
        camb |= {key: value for key, value in values.items() if key.startswith("HMCode")}
        self.cosmology = pyccl.Cosmology(
            Omega_c=values["omch2"] / h**2,
            Omega_b=values["ombh2"] / h**2,
            h=h,
            n_s=values["ns"],
            sigma8=values["sigma8"],
            m_nu=values["mnu"],
            mass_split="single",
            matter_power_spectrum="camb",
            extra_parameters={"camb": camb},
        )
        self.values, self.field = dict(values), example.field
        found = read_distributions(theory[THEORY]["n_of_z"])
        self.n_of_z = match_distributions(
            found, self.field.tracers, theory[THEORY].get("names")
        )

    def xi(self, ell_step: float, **method: Any) -> np.ndarray:
        values, maps = self.values, []
        for i, distribution in enumerate(self.n_of_z, 1):
            z = distribution.z + values.get(f"dz_{i}", 0)
            z, _ = dndz = z[z > 0], distribution.n[z > 0]
            if self.field.tracers[i - 1].spin:
                bias = values["A_IA"] * ((1 + z) / 1.62) ** values.get("eta_IA", 0)
                tracer = pyccl.WeakLensingTracer(
                    self.cosmology, dndz=dndz, ia_bias=(z, bias)
                )
            else:
                bias = z, np.full(len(z), values[f"b_{i}"])
                tracer = pyccl.NumberCountsTracer(
                    self.cosmology, dndz=dndz, bias=bias, has_rsd=False
                )
            maps.append((tracer, 1 + values.get(f"m_{i}", 0)))
        wanted = np.unique(self.field.wavenumbers)
        count = round(np.log(wanted[-1] / wanted[0]) / sized(ell_step, 0.5))
        ell = np.unique(np.geomspace(wanted[0], wanted[-1], count).round())
        spectra = [
            m * n * pyccl.angular_cl(self.cosmology, a, b, ell, **method)
            for i, (a, m) in enumerate(maps)
            for b, n in maps[i:]
        ]
        spline = CubicSpline(np.log(ell), ell * spectra, axis=1)
        return self.field.expected_xi((spline(np.log(wanted)) / wanted).ravel())


def milliseconds(function: Callable[[], Any], count: int) -> float:
    """The median CPU time of a call."""
    times = []
    for _ in range(sized(count, 1)):
        start = time.process_time()
        function()
        times.append(time.process_time() - start)
    return 1e3 * float(np.median(times))


def compare(example: Example, plain: PlainPyccl, published: Path | None) -> None:
    shipped, ours = example.xi(example.model), example.xi(example.accurate())
    chi2 = example.chi2(ours - example.gaussian.data)
    print(f"plain chi2 of the data: {chi2:.2f} on {example.field.size} points")
    has_counts = not example.field.spins.all()
    exact = {"l_limber": sized(1000 if has_counts else 100, 4)}
    others = {
        "the YAML's setting of CAMB": shipped,
        "plain pyccl": plain.xi(0.06, **exact, fkem_chi_min=0.1, fkem_Nchi=2048),
        "plain pyccl, all Limber": plain.xi(0.06),
    }
    if published:
        others["the survey's best fit"] = np.loadtxt(published)[example.field.positions]
    rows = [[label, f"{example.chi2(ours - xi):.4f}"] for label, xi in others.items()]
    print(format_table(["distance from", "delta chi2"], rows))


def time_steps(example: Example, plain: PlainPyccl) -> None:
    """A step in dz moves all the shifts, as a sampler's does."""
    model, point = example.model, dict(example.reference)

    def step(names: list[str]) -> None:
        point.update({name: point[name] + 1e-4 for name in names})
        model.logposterior(point)
        model.provider.get_xi(example.field)

    shifts = [name for name in point if name.startswith("dz_")] or ["A_IA"]
    step(shifts)
    fast = milliseconds(lambda: step(shifts), 50)
    theirs = [
        milliseconds(lambda m=method: plain.xi(0.12, limber_integration_method=m), 3)
        for method in ("qag_quad", "spline")
    ]
    print(
        f"a step in dz: {fast:.1f} ms. Plain pyccl's Limber spectra take {theirs[0]:.0f} "
        f"ms, or {theirs[1]:.0f} ms with its method spline."
    )
    slow = milliseconds(lambda: step(["Omega_m" if "Omega_m" in point else "S8"]), 3)
    helper, theory = model.theory[f"{THEORY}.projections"], model.theory[THEORY]

    def project() -> None:
        for component in helper, theory:
            component.calculate(state := component.current_state, **state["params"])

    own = milliseconds(project, 10)
    print(f"a step in the cosmology: {slow - own:.0f} ms in CAMB, {own:.0f} ms in ours.")


def main() -> None:
    parser = command_line(__doc__)
    parser.add_argument(
        "--data",
        type=lambda path: Path(path).resolve(),
        help=f"A folder with {', '.join(FILES.values())}, and KiDS's best fit as "
        f"kids1000/theory_xi.txt.",
    )
    parser.add_argument("surveys", nargs="*", help=f"Some of {', '.join(FILES)}.")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        Path("data").symlink_to(EXAMPLES.parent / "data")
        for name in (args.surveys or FILES) if args.data else ["shear"]:
            if args.data:
                Path(f"{name}.fits").symlink_to(args.data / FILES[name])
            plain = PlainPyccl(example := Example(name))
            published = args.data / "kids1000/theory_xi.txt" if name == "kids1000" else None
            compare(example, plain, published)
            time_steps(example, plain)


if __name__ == "__main__":
    main()
