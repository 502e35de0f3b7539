"""The covariance of quadratic forms in Gaussian fields, by Wick's theorem.

An entry of ξ is x = Σ A_nm u_n^a u_m^b, where u_n^a is mode n of tracer a. If the modes are
independent, and those of band g have the powers P_g^ab between the tracers, then

    Cov(x, x′) = Σ_gh Σ_(n in g, m in h) A_nm [A′_nm P_g^ac P_h^bd + A′_mn P_g^ad P_h^bc].

The inner sums depend on the survey alone, and are kept as `Products`. Tracers that share a
*footprint* share their matrices A.
"""

import math
from dataclasses import dataclass, field
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy import sparse

from qg_likelihood._support.arrays import Array, Indices


@dataclass(frozen=True, kw_only=True, eq=False)
class Products:
    """Σ A_nm A′_nm over bands of modes, and the powers of those bands.

    Attributes
    ----------
    signal
        [footprint, footprint, band, node]: from the spectrum at its nodes to a band's
        power. It is empty if the nodes are the bands.
    noise
        [footprint, band]: the share of a tracer's noise power that is added to that.
    across, mixing
        [band, band, k, l]: the sums between any two of the first bands, for a basis of
        matrices A^k. Matrix i is Σ `mixing`[i, k] A^k.
    within
        [band, matrix, matrix]: the sums within each of the last bands.
    """

    signal: Array
    noise: Array
    across: Array = field(default_factory=lambda: np.zeros((0, 0, 0, 0)))
    mixing: Array = field(default_factory=lambda: np.zeros((0, 0)))
    within: Array = field(default_factory=lambda: np.zeros((0, 0, 0)))

    def joined(self, later: "Products") -> "Products":
        """These bands, and then those of `later`, which has no sums `across`."""
        within = [part.within for part in (self, later) if part.within.size]
        return Products(
            signal=np.concatenate([self.signal, later.signal], axis=2),
            noise=np.hstack([self.noise, later.noise]),
            across=self.across,
            mixing=self.mixing,
            within=np.concatenate(within),
        )


def pair_rows(count: int) -> Indices:
    """[tracer, tracer]: the row of each pair among the spectra 11, 12, .., 22, .."""
    rows, upper = np.zeros((count, count), dtype=np.intp), np.triu_indices(count)
    rows[upper] = rows[upper[::-1]] = range(len(upper[0]))
    return rows


class _Block(NamedTuple):
    """The covariance between two sets of entries, as [pair ab, pair cd, row, column].

    `order`[term, factor] holds the pairs ac, bd and ad, bc. `factors` lists each distinct
    product of two pairs once, and `terms` points to them.
    """

    rows: Indices
    columns: Indices
    order: Indices
    factors: Indices
    terms: Indices


class Entries:
    """The entries of a ξ: each is one of the `matrices`, for one of the `pairs` of tracers.

    Tracers count from 0, and each has one of the `footprints`. Rows belong to the first of
    the pair. `flipped` gives the transpose of each matrix.
    """

    def __init__(
        self, matrices: Indices, pairs: Indices, footprints: Indices, flipped: Indices
    ) -> None:
        self.matrices, self.pairs, self.flipped = matrices, pairs, flipped
        self.footprints, self.upper = footprints, np.triu_indices(len(footprints))
        self.row = pair_rows(len(footprints))
        sets = []
        for ends in np.unique(footprints[pairs], axis=0):
            entries = np.flatnonzero((footprints[pairs] == ends).all(axis=1))
            own, pair = np.unique(pairs[entries], axis=0, return_inverse=True)
            used, matrix = np.unique(matrices[entries], return_inverse=True)
            sets.append((entries, own, pair.ravel(), used, matrix))
        self._places, start = np.empty((len(matrices),) * 2, dtype=np.intp), 0
        self.blocks: list[_Block] = []
        for one, other in combinations_with_replacement(sets, 2):
            (down, first, p, rows, i), (along, second, q, columns, j) = one, other
            shape = len(first), len(second), len(rows), len(columns)
            places = start + np.ravel_multi_index((p[:, None], q, i[:, None], j), shape)
            self._places[np.ix_(along, down)] = places.T
            self._places[np.ix_(down, along)] = places
            start += math.prod(shape)
            (a, b), (c, d), at = first.T[..., None], second.T, self.row
            order = np.reshape([[at[a, c], at[b, d]], [at[a, d], at[b, c]]], (2, 2, -1))
            factors, terms = np.unique(
                np.sort(np.hstack([*order]), axis=0), axis=1, return_inverse=True
            )
            self.blocks.append(_Block(rows, columns, order, factors, terms.reshape(2, -1)))

    def assembled(self, parts: list[Array]) -> Array:
        """The matrix over the entries, from its part in each of the `blocks`."""
        flat = parts[0] if len(parts) == 1 else np.concatenate([p.ravel() for p in parts])
        return flat.take(self._places, mode="wrap")  # which is the quickest


class Wick:
    """Sums these `products` for these `entries`. Powers have the axes (pair, band)."""

    def __init__(self, products: Products, entries: Entries) -> None:
        self._products, self._entries = products, entries
        ends = entries.footprints[np.transpose(entries.upper)]
        self._signals = [
            (sparse.csr_array(products.signal[*own]), (ends == own).all(axis=1))
            for own in np.unique(ends, axis=0)
        ]
        self._noise = products.noise[entries.footprints]
        self._within, self._mixing = [], []
        for rows, columns, *_ in entries.blocks:
            both = columns, entries.flipped[columns]
            if len(products.across):
                self._mixing.append([products.mixing[own] for own in (rows, *both)])
            if count := len(products.within):
                direct, crossed = (
                    products.within[:, rows[:, None], own].reshape(count, -1).copy()
                    for own in both
                )
                self._within.append(
                    (direct, None if (direct == crossed).all() else crossed)
                )

    def powers(self, spectra: Array, noise: Array) -> Array:
        """Those of the bands, for spectra[pair, node] and each tracer's noise power."""
        powers = np.empty((len(spectra), len(self._noise.T)))
        for signal, rows in self._signals:
            own = spectra[rows]
            powers[rows] = (signal @ own.T).T if signal.shape[0] else own
        powers[self._entries.row.diagonal()] += noise[:, None] * self._noise
        return powers

    def covariance(self, powers: Array) -> Array:
        """That of the entries."""
        products, parts = self._products, []
        if count := len(products.across):
            first = powers[:, :count]
            half = (first @ products.across.reshape(count, -1)).reshape(*first.shape, -1)
            across = (first @ half).reshape(-1, len(first), *products.across.shape[2:])
        last = powers[:, powers.shape[1] - len(products.within) :]
        for index, block in enumerate(self._entries.blocks):
            if self._within:
                direct, crossed = self._within[index]
                factors = last[block.factors[0]] * last[block.factors[1]]
                one = factors @ direct
                other = one if crossed is None else factors @ crossed
                part = one[block.terms[0]] + other[block.terms[1]]
            else:
                part = np.zeros(
                    (block.terms.shape[1], block.rows.size * block.columns.size)
                )
            if count:
                rows, direct, crossed = self._mixing[index]
                one, other = (across[*o].reshape(-1, rows.shape[1]) for o in block.order)
                half = one @ direct.T + other @ crossed.T
                part += (rows @ half.reshape(len(part), rows.shape[1], -1)).reshape(
                    part.shape
                )
            parts.append(part)
        return self._entries.assembled(parts)
