"""Vinnicombe's ν-gap between two small models [Vinnicombe1993].

Let ``G₁ = N₁ M₁⁻¹`` and ``G₂ = M̃₂⁻¹ Ñ₂`` be normalized right and left coprime factorizations. The
ν-gap is ``‖M̃₂ N₁ − Ñ₂ M₁‖∞``, the largest chordal distance between the two frequency responses, if
a condition on a winding number holds. Otherwise it is 1.
"""

import numpy as np
import scipy.linalg as la

from largegap.dense import coprime
from largegap.dense.norms import hinf_norm
from largegap.dense.precision import ROOT_EPS
from largegap.dense.statespace import SchurForm, StateSpace
from largegap.dense.weights import constant, series


def nu_gap_between(one: StateSpace, other: StateSpace) -> float:
    """Return the ν-gap between two stabilizable and detectable models with the same ports.

    It says how far apart two plants are for feedback. Let ``one = N₁ M₁⁻¹`` and
    ``other = M̃₂⁻¹ Ñ₂`` be normalized right and left coprime factorizations. The ν-gap is
    ``‖M̃₂ N₁ − Ñ₂ M₁‖∞`` if Vinnicombe's condition on the winding number holds, and otherwise 1. A
    model's graph is the stable model ``[M; N]`` of its right factors.
    """
    p, m = one.D.shape
    graph, other_graph = (coprime.factorize(each.dual()).factors.dual() for each in (one, other))
    # This takes the graph [M₁; N₁] to [N₁; −M₁].
    turn = constant(np.block([[np.zeros((p, m)), np.eye(p)], [-np.eye(m), np.zeros((m, p))]]))
    distance = hinf_norm(SchurForm(series(coprime.factorize(other).factors, turn, graph)))
    if distance > 1 - ROOT_EPS or not _has_no_winding(graph, other_graph):
        return 1.0
    return distance


def _has_no_winding(graph: StateSpace, other_graph: StateSpace) -> bool:
    """Tell whether ``det(M₂* M₁ + N₂* N₁)`` has the winding number 0 along the imaginary axis.

    Only then is the ν-gap of two models the largest chordal distance between their responses. The
    arguments are the stable models ``[M₁; N₁]`` and ``[M₂; N₂]`` of their normalized right coprime
    factors, and ``M*(s) = M(−s)ᵀ``. The matrix in the determinant has a pole in the right
    half-plane for each state of the second, so it must have as many zeros there. It has none on the
    axis, since the caller has found the chordal distance to be below 1.
    """
    A, B, C, D = other_graph
    A, B, C, D = series(StateSpace(-A.T, -C.T, B.T, D.T), graph)
    zeros = la.eigvals(A - B @ np.linalg.solve(D, C))
    return bool(np.count_nonzero(zeros.real > 0) == other_graph.order)
