"""Find M, D and K in a first-order model."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from largegap.model.entries.equations import Equations
from largegap.model.entries.scaling import symmetrizing
from largegap.solvers.interface import Array, Sparse, is_symmetric


class Layout(NamedTuple):
    """The model with the states ``[q; q']`` and ``E = diag(I, M)``.

    The user's equations are ``mixing`` times these, in the user's order; None if they are the same.
    """

    equations: Equations
    mixing: Sparse | None


def recognized(model: Equations) -> Layout | None:
    """Look for half of the equations that read ``N q' = N v``, for any N."""
    if model.second_order and is_symmetric(model.A[model.size // 2 :, : model.size // 2]):
        return Layout(model, None)
    for rows, columns in _orders(model):
        parts, half = model.select(rows, columns), model.size // 2
        N, zero = parts.E[:half, :half], sp.csc_array((half, half))
        if (parts.A[:half] != sp.hstack([zero, N])).nnz or parts.E[:half, half:].count_nonzero():
            continue
        K, M, mixed = -parts.A[half:, :half], parts.E[half:, half:], parts.E[half:, :half]
        scale = _symmetrizing(K) * np.sign(M.diagonal().sum() or 1)
        forces, identity = sp.diags_array(scale), sp.eye_array(half)
        K, D, M = (forces @ X for X in (K, mixed - parts.A[half:, half:], M))
        equations = replace(
            parts,
            A=sp.block_array([[None, identity], [-K, -D]], format="csc"),
            E=sp.block_diag([identity, M], format="csc"),
            B=np.r_[scale, scale][:, None] * parts.B,
        )
        mixing = sp.block_array([[N, None], [mixed, sp.diags_array(1 / scale)]], format="csr")
        back = np.argsort(rows)
        return Layout(equations, mixing[back][:, back])
    return None


def _orders(model: Equations) -> Iterator[tuple[Array, Array]]:
    """Yield the orders that may bring the kinematic equations and the positions to the front."""
    if model.size % 2 or model.J.shape[0]:
        return
    every = np.arange(model.size)
    for halves in every.reshape(2, -1), every.reshape(-1, 2).T:
        for rows, (q, v) in product([halves, halves[::-1]], repeat=2):
            A, E, first = model.A, model.E, rows[0, 0]
            fits = A[first, q[0]] == E[first, v[0]] == 0 and A[first, v[0]] == E[first, q[0]]
            if fits and E[first, q[0]] and not model.B[rows[0]].any():
                yield rows.ravel(), np.r_[q, v]


def _symmetrizing(K: Sparse) -> Array:
    """Return row scales that make K symmetric; else 1."""
    if not is_symmetric(K) and is_symmetric(sp.diags_array(scale := symmetrizing(K)) @ K):
        return scale
    return np.ones(K.shape[0])
