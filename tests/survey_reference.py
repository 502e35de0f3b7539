"""Small surveys for the tests, and files of them as other programs write those."""

import numpy as np

import qg_likelihood as qg

ELL = np.geomspace(1, 3000, 30)
SHEAR, GALAXIES = 4e-8 / (1 + (ELL / 35) ** 1.6), 1e-5 * (ELL / 30) ** -1.2
SOURCES, LENSES = {"spin": 2, "n_eff": 1.3, "sigma_e": 0.27}, {"spin": 0, "noise": 1e-6}
EDGES = np.geomspace(30, 480, 5)


def angular(*tracers, area=1000.0, edges=EDGES, **rest):
    """A calibration input, for tracers that are half correlated with each other."""
    tracers = tracers or (LENSES,)
    sigma = np.sqrt(
        [(SHEAR if t["spin"] else GALAXIES) * (1 + i) for i, t in enumerate(tracers)]
    )
    pairs = zip(*np.triu_indices(len(tracers)), strict=True)
    columns = [sigma[a] * sigma[b] * (1 if a == b else 0.5) for a, b in pairs]
    return {
        "field": {"kind": "angular", "area": area, "edges": edges, "tracers": tracers},
        "spectrum": {
            "model": "table",
            "file": np.column_stack([ELL, *columns]),
            "pivot": 30,
        },
        **rest,
    }


def data_of(bundle, data, **options):
    return qg.XiLikelihood(bundle, form="gaussian", data=data, **options).data


def write_two_point(path, field, xi, covariance, *, edges=True):
    """Two sources and one lens, with w first, the rows reversed, and angles in degrees.

    The matrix has its blocks in yet another order. Returns the entries in the file's order.
    """
    from astropy.io import fits

    quantities = {
        "w": "GPR GPR",
        "gamma_t": "GPR G+R",
        "xi_minus": "G-R G-R",
        "xi_plus": "G+R G+R",
    }
    rows = {name: np.flatnonzero(field.statistics == name)[::-1] for name in quantities}
    hdus, header = [fits.PrimaryHDU()], {"COVDATA": True}
    for name, kinds in quantities.items():
        pairs, angles = field.pairs[rows[name]], field.bin_edges[rows[name]] / 60
        pairs = np.where(pairs == 3, 1, pairs)[:, :: -1 if name == "gamma_t" else 1]
        columns = [fits.Column(f"BIN{i + 1}", "K", array=pairs[:, i]) for i in (0, 1)]
        columns.append(fits.Column("VALUE", "D", array=xi[rows[name]]))
        named = {
            "ANG": np.sqrt(angles.prod(axis=1)),
            "ANGLEMIN": angles[:, 0],
            "ANGLEMAX": angles[:, 1],
        }
        columns += [
            fits.Column(k, "D", "deg", array=v)
            for k, v in list(named.items())[: 3 if edges else 1]
        ]
        hdus.append(hdu := fits.BinTableHDU.from_columns(columns, name=name))
        hdu.header["2PTDATA"] = True
        for side, kind in enumerate(kinds.split(), 1):
            hdu.header[f"QUANT{side}"] = kind
            hdu.header[f"KERNEL_{side}"] = "nz_lens" if kind == "GPR" else "nz_source"
    order = []
    for index, name in enumerate(sorted(rows)):
        header |= {f"NAME_{index}": name, f"STRT_{index}": len(order)}
        order.extend(rows[name])
    hdus.append(
        fits.ImageHDU(covariance[np.ix_(order, order)], fits.Header(header), "COVMAT")
    )
    fits.HDUList(hdus).writeto(path)
    return np.concatenate(list(rows.values()))


def write_sacc(path, field, xi, covariance, order, sources=("src9", "src10")):
    """The same tracers, with the entries in this order, and the lens first in γ_t."""
    import sacc

    types = {
        "xi_plus": "galaxy_shear_xi_plus",
        "xi_minus": "galaxy_shear_xi_minus",
        "gamma_t": "galaxy_shearDensity_xi_t",
        "w": "galaxy_density_xi",
    }
    content, names = sacc.Sacc(), [None, *sources, "lens"]
    for name in ["lens", *sorted(sources, key=len, reverse=True)]:
        content.add_tracer("Misc", name)
    for row in order:
        content.add_data_point(
            types[field.statistics[row]],
            tuple(names[number] for number in field.pairs[row][::-1]),
            xi[row],
            theta=field.separations[row],
            window=sacc.TopHatWindow(*field.bin_edges[row]),
        )
    content.add_covariance(covariance[np.ix_(order, order)])
    content.save_fits(str(path))
