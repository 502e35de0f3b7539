"""The mean and the covariance from cells, against those from a map's own pixels.

The maps are of nside 64, and small enough to be treated both ways. Their bins start at one
pixel. The tests hold the pixels' results to dense matrices.
"""

import logging

import numpy as np
import scipy.linalg

import qg_likelihood as qg
from qg_likelihood._support.text import format_table
from qg_likelihood.fields.binned import sky

from masked_sky import cap
from setups import command_line, sized


def main() -> None:
    command_line(__doc__).parse_args()
    logging.disable(logging.WARNING)
    nside = sized(64, 8)
    ell, pixel = np.arange(1.0, 6.9 * nside), 58.6 / nside
    table = np.column_stack([ell, ell**-1.2 * np.exp(-((ell / 6 / nside) ** 4))])
    kept = np.random.default_rng(0).random(12 * nside**2) < 0.3
    masks = {
        "a disc with a hole": cap(nside, 40, 40, 30) - cap(nside, 8, 55, 33),
        "30% of the pixels": cap(nside, 65, 40, 30) * kept,
    }
    edges = pixel * np.array([1, 2.1, 3.3, 5.5, 9, 16, 33][: sized(None, 3)])
    field = {"kind": "angular", "unit": "deg", "estimator": "map", "remove": "mean"}
    rows, most = [], sky.MOST_PAIRS
    for name, mask in masks.items():
        given = {
            "field": field | {"mask": mask, "edges": edges},
            "spectrum": {"file": table},
        }
        fields = []
        for sky.MOST_PAIRS in most, 0:
            bundle = qg.calibrate(given, test_maps=False)
            fields.append(bundle.field)
        k = bundle.field.wavenumbers
        skies = {
            "l^-2": (k**-0.8, 0),
            "l^-1.2, averaged in pixels": (np.exp(-((k * np.radians(pixel)) ** 2) / 12), 0),
            "l^-1.2": (1, 0),
            "l^-0.4": (k**0.8, 0),
            "noise": (0, 1),
        }
        for spectrum, (factor, noise) in skies.items():
            powers = bundle.mode_powers * factor
            exact, own = (each.covariance(powers, np.array([noise])) for each in fields)
            shift = np.subtract(*(each.expected_xi(powers) for each in fields))
            low, *_, high = scipy.linalg.eigvalsh(exact, own)
            distance = np.sqrt(shift @ np.linalg.solve(exact, shift))
            rows.append([name, spectrum, f"{distance:.3f}", f"{low:.2f} to {high:.2f}"])
    print(format_table(["mask", "spectrum", "mean off", "variance, pixels / cells"], rows))


if __name__ == "__main__":
    main()
