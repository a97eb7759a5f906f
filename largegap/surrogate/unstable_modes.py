"""Square the surrogate's unstable poles with the search's: missing, spurious and hidden ones."""

import numpy as np
import scipy.linalg as la
from scipy.optimize import linear_sum_assignment

from largegap.dense.discrepancy import denominator
from largegap.dense.gramians import NEGLIGIBLE
from largegap.dense.modes import Located, Part, couplings, eigenvectors, split, without_hidden_modes
from largegap.dense.statespace import Triangular
from largegap.solvers.interface import Array
from largegap.stability.findings import Findings
from largegap.stability.search import RESOLUTION

# A weak or repeated unstable pole gets a shift at this relative distance.
_POLE_DISTANCE = 1e-3
# A pole of the surrogate stands for one that the search found within this relative distance.
_ASTRAY = 1e-2
# A mode with a relative coupling below this may be hidden, which only a converged vector can tell.
_WEAK_COUPLING = 1e-4
# Above this relative coupling, a simple pole is plainly not hidden.
_PLAIN_COUPLING = 1e-6
# An unstable pole that weighs this many times the surrogate's error cannot be an artefact of it.
_ESTABLISHED = 10.0


def is_doubtful(form: Triangular, pole: complex) -> bool:
    """Tell whether the surrogate lacks a pole of the full model, or holds it weakly or twice."""
    distances = abs(form.poles - pole)
    close = distances < min(_POLE_DISTANCE * abs(pole), pole.real / 2)
    if close.sum() != 1:
        return True
    return min(couplings(form, int(distances.argmin()))) < _WEAK_COUPLING


def is_lacking(form: Triangular, pole: complex) -> bool:
    """Tell whether the surrogate has nothing near a pole that is clearly unstable."""
    clear = pole.real > RESOLUTION * abs(pole) > RESOLUTION**3 * abs(form.poles).max()
    return bool(clear and abs(form.poles - pole).min() > _ASTRAY * abs(pole))


def established(poles: Array, search: Findings) -> Array:
    """Return the surrogate's poles, less the growing ones that the search does not bear out."""
    growing = [pole for pole in search.poles if pole.grows]

    def borne_out(value: complex) -> bool:
        upper = complex(value.real, abs(value.imag))
        return any(abs(p.value - upper) <= p.error + _ASTRAY * abs(upper) for p in growing)

    return np.asarray(poles[[value.real == 0 or borne_out(value) for value in poles]])


def missing_resonances(form: Triangular, poles: Array) -> Array:
    """Return the indices of the stable poles that the surrogate lacks, to within their width."""
    return np.flatnonzero(abs(poles[:, None] - form.poles).min(axis=1) > -poles.real / 2)


def shift_beside(pole: complex, rate: float) -> complex:
    """``rate`` is a typical one, for a pole at zero."""
    shift = pole + _POLE_DISTANCE * max(abs(pole), _POLE_DISTANCE * rate)
    return complex(shift) if shift.imag else float(shift.real)


def trusted_part(
    form: Triangular, located: Located, found: Array | None, error: float, resolution: float
) -> tuple[Part, Array]:
    """Return the surrogate without its spurious or hidden unstable poles, and the hidden ones.

    However small its residue, an unstable pole moves the coprime factors by about 1. ``found``
    is what the search found, or None for a whole model; ``error`` is the surrogate's, in H∞.
    """
    identity = np.eye(form.model.order)
    part = Part(form.model, identity, identity)
    margins = located.errors
    suspects = np.flatnonzero(form.poles.real >= -margins)
    unstable = suspects[form.poles.real[suspects] > margins[suspects]]
    spurious = [j for j in unstable if not (found is None or _is_genuine(form, j, found, error))]
    faint = _faint(form, np.setdiff1d(suspects, unstable))
    hidden, gone = form.poles[faint], {*spurious, *faint}
    if gone:
        part = split(form.model, lambda pole: abs(form.poles - pole).argmin() in gone)[1]
    if any(_may_be_hidden(form, j) for j in suspects.tolist() if j not in gone):
        model, V, W = without_hidden_modes(part.model, located, resolution)
        hidden = np.r_[hidden, _removed(la.eigvals(part.model.A), np.linalg.eigvals(model.A))]
        part = Part(model, part.V @ V, part.W @ W)
    return part, located.not_stable(hidden)


def _faint(form: Triangular, marginal: Array) -> Array:
    """Return the undamped poles that feedback would move by no more than rounding error."""
    least = NEGLIGIBLE * abs(form.poles).max()
    if not (marginal := marginal[abs(form.poles.imag[marginal]) > least]).size:
        return marginal
    right, left = eigenvectors(form, marginal)
    weights = la.norm(form.model.C @ right, axis=0) * la.norm(left.T @ form.model.B, axis=1)
    return np.asarray(marginal[weights < least * abs((left * right).sum(axis=0))])


def _is_genuine(form: Triangular, index: int, found: Array, error: float) -> bool:
    pole = complex(form.poles[index].real, abs(form.poles[index].imag))
    matched = (abs(found - pole) <= _ASTRAY * abs(pole)).any()
    if matched and not _has_closer(form.poles, pole, found):
        return True
    # The peak of M G that this pole alone accounts for.
    step = 1e-3 * pole.real
    residue = step * np.subtract(*form.response(np.array([pole + step, pole - step]))) / 2
    M = denominator(form.response(np.array([1j * pole.imag])) + form.model.D)
    return bool(la.norm(M[0] @ residue) / pole.real > _ESTABLISHED * error)


def _has_closer(poles: Array, pole: complex, found: Array) -> bool:
    """Tell whether another pole matches the search's pole better, and is not its twin."""
    match = found[abs(found - pole).argmin()]
    rival = poles[abs(poles - match).argmin()]
    return bool(abs(rival - pole) > RESOLUTION**2 * abs(pole))


def _may_be_hidden(form: Triangular, index: int) -> bool:
    distances = abs(form.poles - form.poles[index])
    repeated = np.count_nonzero(distances <= _PLAIN_COUPLING * abs(form.poles).max()) > 1
    return bool(repeated or min(couplings(form, index)) < _PLAIN_COUPLING)


def _removed(before: Array, after: Array) -> Array:
    """Return the poles that are gone, counting repeated ones."""
    return np.delete(before, linear_sum_assignment(abs(after[:, None] - before))[1])
