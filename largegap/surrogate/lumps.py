"""Unconverged, lightly damped modes of a surrogate, each of which stands for many true ones.

Such a lump has the weight of them all in one sharp peak, and a reduction would choose it first.
Spread over the band that it stands for, it gives the same response away from that band. What the
true peaks there add to a gap is then the same for every reduced model, and is kept apart.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from largegap.dense.modes import Part, on_axis
from largegap.dense.precision import ROOT_EPS
from largegap.dense.statespace import StateSpace, Triangular
from largegap.dense.weights import Weights, response
from largegap.solvers.interface import Array

# A mode whose band is below this share of the room around it is one true mode, whose error falls
# with the square of that band.
_NARROW = 0.1


class Lumps(NamedTuple):
    """``damping`` is what spreads them, as a change of A, and leads to those ``poles``.

    The true modes behind them add at most the ``remainder`` to an H2-gap, in quadrature. Once
    spread they add up to ``excess``, which the true modes may lack.
    """

    damping: Array
    poles: Array
    remainder: float
    excess: float

    def spread(self, part: Part) -> StateSpace:
        return part.model._replace(A=part.model.A - part.W.T @ self.damping @ part.V)


def find_lumps(
    form: Triangular, bands_of: Callable[[Array, Array], Array], weights: Weights | None
) -> Lumps | None:
    """``bands_of`` takes poles and their vectors to the band of true poles that each covers."""
    upper, ports = form.poles[form.poles.imag > 0], sum(form.model.D.shape)
    if len(upper) < 2 or not (-upper.real < _spacing(upper, ports)).any():
        return None
    poles, right = la.eig(form.model.A)
    left, pairs = np.linalg.pinv(right), np.flatnonzero(poles.imag > 0)
    off_axis = ~on_axis(poles)[pairs]
    poles, right, left = poles[pairs], right[:, pairs], left[pairs]
    into, out = left @ form.model.B, (form.model.C @ right).T
    if weights:
        into = np.einsum("ji,jik->jk", into, response(weights.whole.pre, 1j * poles.imag))
        out = np.einsum("jik,jk->ji", response(weights.whole.post, 1j * poles.imag), out)
    decays, residues = -poles.real, la.norm(into, axis=1) * la.norm(out, axis=1)
    room = _spacing(poles, ports)
    widths = room * np.minimum(1, bands_of(poles, right) / (_NARROW * room)) ** 2
    # Feedback widens a peak to the hypotenuse, and that is the width that the gap sees.
    lumps = (widths > np.hypot(decays, residues)) & (decays > 0) & off_axis
    lumps &= la.norm(left, axis=1) < 1 / ROOT_EPS
    if not lumps.any():
        return None
    widths, decays, residues = widths[lumps], decays[lumps], residues[lumps]
    remainder = np.sqrt(2 * (residues**2 / (np.hypot(decays, residues) + decays)).sum())
    damping = 2 * (right[:, lumps] * (widths - decays) @ left[lumps]).real
    poles = 1j * poles[lumps].imag - widths
    poles, into, out = (np.concatenate([X, X.conj()]) for X in (poles, into[lumps], out[lumps]))
    squares = (into.conj() @ into.T) * (out.conj() @ out.T) / -(poles.conj()[:, None] + poles)
    return Lumps(damping, poles, float(remainder), float(np.sqrt(abs(squares.sum()))))


def _spacing(poles: Array, ports: int) -> Array:
    """Return the band that each stands for. Every port brings modes of its own into it."""
    apart = np.sort(abs(poles.imag[:, None] - poles.imag), axis=1)[:, min(ports, len(poles) - 1)]
    return np.asarray(np.minimum(apart, poles.imag / 2))
