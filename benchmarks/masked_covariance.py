"""The mean and the covariance from cells, against those from a map's own pixels.

The maps are of nside 64, and small enough to be treated both ways. With fewer cells they
stand for finer maps. The tests hold the pixels' results to dense matrices.
"""

import logging
from collections.abc import Iterator

import healpy
import numpy as np
import scipy.linalg

import qg_likelihood as qg
from qg_likelihood._support.text import format_table
from qg_likelihood.fields.binned import grid, sky

from masked_sky import cap
from setups import command_line, sized

NSIDE = sized(64, 8)
PIXEL = 58.6 / NSIDE
EDGES = PIXEL * np.array([1, 1.8, 3, 4.6, 7, 12, 20][: sized(None, 4)])


def set_ups() -> Iterator[tuple[str, np.ndarray, list[dict]]]:
    rng, counts = np.random.default_rng(2), {"spin": 0}
    holes = np.ones(12 * NSIDE**2)
    for centre in rng.choice(len(holes), len(holes) // 120):
        place = healpy.pix2vec(NSIDE, centre)
        holes[healpy.query_disc(NSIDE, place, np.radians(PIXEL * rng.uniform(1, 3)))] = 0
    yield "a disc", cap(NSIDE, 50, 100, 45), [counts]
    yield "10% in holes", cap(NSIDE, 52, 10, -20) * holes, [counts]
    sparse = cap(NSIDE, 70, 200, 10) * (rng.random(len(holes)) < 0.4)
    yield "40% of the pixels", sparse, [counts]
    both = [counts, {"spin": 2}][: sized(2, 1)]
    yield "counts and shear, holes", cap(NSIDE, 40, 70, 25) * holes, both


def ratios(exact: qg.Bundle, own: qg.Bundle, first: float, noisy: bool) -> list[float]:
    """The extreme variances and the mean's shift, over four shapes of the spectrum.

    They are l^-2, l^-1.2 and l^-0.4 at the pixel centres, and l^-1.2 averaged in pixels.
    Noise equals the signal at a third of the Nyquist l.
    """
    k, found, shifts = own.field.wavenumbers, [], []
    rows = np.flatnonzero(own.field.bin_edges[:, 0] > 0.99 * first * PIXEL)
    fields = [bundle.field.cut(rows) for bundle in (exact, own)]
    for factor in k**-0.8, 1, k**0.8, np.exp(-((k * np.radians(PIXEL)) ** 2) / 12):
        powers = own.mode_powers * factor
        level = powers[np.argmin(np.abs(k - 1.15 * NSIDE))] * noisy
        matrices = [f.covariance(powers, np.full(f.n_tracers, level)) for f in fields]
        shift = np.subtract(*(f.expected_xi(powers) for f in fields))
        found.extend(scipy.linalg.eigvalsh(*matrices))
        shifts.append(np.sqrt(shift @ np.linalg.solve(matrices[0], shift)))
    return [min(found), max(found), max(shifts)]


def main() -> None:
    command_line(__doc__).parse_args()
    logging.disable(logging.WARNING)
    ell = np.arange(1.0, 6.9 * NSIDE)
    shape = ell**-1.2 * np.exp(-((ell / 6 / NSIDE) ** 4))
    field = {"kind": "angular", "unit": "deg", "estimator": "map", "remove": "mean"}
    rows, most, usual, centres = [], sky.MOST_PAIRS, sky.MASK, grid._CENTRES
    for name, mask, tracers in list(set_ups())[: sized(None, 1)]:
        table = np.column_stack([ell, np.outer(shape, [1, 0.6, 1][: 2 * len(tracers) - 1])])
        given = {
            "field": field | {"mask": mask, "edges": EDGES, "tracers": tracers},
            "spectrum": {"file": table},
        }
        sky.MOST_PAIRS, sky.MASK = most, usual
        exact = qg.calibrate(given, test_maps=False)
        for each in sized((3, 16), (3,)):
            sky.MOST_PAIRS, sky.MASK = 0, usual._replace(cells=int(mask.sum()) // each)
            grid._CENTRES = centres * sky.MASK.cells // usual.cells  # as in the finer map
            own = qg.calibrate(given, test_maps=False)
            found = [
                ratios(exact, own, p, noisy) for p in (3, 1) for noisy in (True, False)
            ]
            texts = [f"{low:.2f} to {high:.2f}" for low, high, _ in found]
            rows.append([name, str(each), *texts, f"{np.max(found, axis=0)[2]:.2f}"])
    header = ["mask", "pixels a cell", "from 3 pixels", "no noise", "from 1", "no noise"]
    print("The variance on pixels over that on cells, in the extreme combinations of bins")
    print(format_table([*header, "mean off"], rows))


if __name__ == "__main__":
    main()
