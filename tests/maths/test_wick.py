"""Quadratic forms in modes, against Wick's theorem for dense matrices."""

import numpy as np
from numpy.testing import assert_allclose

from qg_likelihood.maths.wick import Entries, Products, Wick


def test_the_gaussian_part_of_a_form_that_is_not_symmetric(rng):
    """Like γ_t, it joins mode n of a shear to mode m of a count. Each mode is a band."""
    size = 3
    form = rng.standard_normal((size, size))
    basis = np.array([form, form.T])
    products = Products(
        signal=np.zeros((2, 2, 0, 0)),
        noise=np.ones((2, size)),
        across=np.einsum("knm,lnm->nmkl", basis, basis),
        mixing=np.eye(2),
    )
    roots = rng.standard_normal((size, 3, 4))
    spectra = (roots @ roots.mT).transpose(1, 2, 0)
    entries = Entries(*map(np.array, ([0, 0], [[1, 0], [2, 0]], [0, 1, 1], [1, 0])))
    found = Wick(products, entries).covariance(spectra[np.triu_indices(3)])

    covariance = np.einsum("abn,nm->anbm", spectra, np.eye(size)).reshape(3 * size, -1)
    products = []
    for shear in 1, 2:
        matrix = np.kron(np.outer(np.eye(3)[shear], np.eye(3)[0]), form)
        products.append((matrix + matrix.T) / 2 @ covariance)
    assert_allclose(found, 2 * np.einsum("inm,jmn->ij", products, products))
