"""Compute the poles in a disc as well as the entries of the model allow, with error bounds.

A shift beside the disc gives right and left invariant subspaces X and W. The poles are those of
``Wᵀ A X``, in the actual matrices, so the error of the solves enters only squared.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg as la
from scipy.sparse.csgraph import connected_components

from largegap.dense.statespace import EPS, StateSpace
from largegap.model.contract import Resolvent
from largegap.solvers.interface import Array
from largegap.solvers.tall.space import Space
from largegap.stability.blur import spread
from largegap.stability.findings import Pole
from largegap.stability.proof import Disc
from largegap.stability.views import View

# The shift keeps this share of the room around a disc between itself and the disc.
_ASIDE = 1e-3
# The poles that are taken together must be this many times nearer the shift than the rest.
_SEPARATION = 4.0
_MOST_POLES, _FIRST_STEPS, _MOST_STEPS = 48, 4, 16
# A first-order bound is raised by the first factor, and a sample of noise by the second.
_SAFETY, _SIGNIFICANT = 4.0, 10.0
# A pole counts as on the axis if its error is below this share of its frequency, or at zero of the
# distance to the next pole; or, if it is a multiple one, below the root of that share. With a
# larger error it is in doubt.
_ON_AXIS, _AT_ZERO = EPS ** (2 / 3), EPS ** (1 / 3)
# No pole is taken to be defective of a higher order than this.
_LONGEST_CHAIN = 6

Ports = tuple[Array, Array]


class Zone(NamedTuple):
    """A disc around a shift, all of whose poles have been computed."""

    shift: complex
    radius: float

    @classmethod
    def around(cls, disc: Disc) -> "Zone":
        distance = max(2 * disc.radius, _ASIDE * disc.gap)
        if abs(disc.centre.imag) > 4 * distance:
            return cls(disc.centre + distance, 2 * distance)
        distance = max(distance, 2 * (disc.radius + abs(disc.centre.imag)))
        return cls(disc.centre.real + distance, 2 * distance)

    def holds(self, centre: complex, radius: float = 0.0) -> bool:
        return abs(centre - self.shift) + radius <= self.radius


@dataclass(frozen=True)
class _Subspaces:
    """``Wᵀ E X = I`` and ``S = Wᵀ A X``."""

    X: Array
    W: Array
    S: Array

    @classmethod
    def of(cls, pencil: Resolvent, X: Array, W: Array) -> "_Subspaces":
        dot = pencil.space.dot
        W = W @ np.linalg.inv(dot(W, pencil.mass(X))).T
        return cls(X, W, dot(W, pencil.force(X)))

    def improved(self, pencil: Resolvent, shift: complex, noise: float = 0.0) -> "_Subspaces":
        """Take a step of inverse iteration, as a correction, as if the entries had that noise."""
        sides, dot = [], pencil.space.dot
        for own, other, S, transpose in (
            (self.X, self.W, self.S, False),
            (self.W, self.X, self.S.T, True),
        ):
            residual = pencil.force(own, transpose) - pencil.mass(own, transpose) @ S
            if noise:
                signs = pencil.space.random(len(S), seed=2 + transpose)
                residual = residual + noise * signs * pencil.magnitudes(own, shift, transpose)
            residual = residual - pencil.mass(own, transpose) @ dot(other, residual)
            step = pencil.solve(shift, residual, transpose)
            sides.append(own + step - own @ dot(other, pencil.mass(step, transpose)))
        return _Subspaces.of(pencil, *sides)

    def part(self, right: Array, left: Array) -> "_Subspaces":
        left = np.linalg.solve(left.T @ right, left.T).T
        return _Subspaces(self.X @ right, self.W @ left, left.T @ self.S @ right)

    def between(self, space: Space, ports: Ports, paired: bool) -> StateSpace:
        """Return the real part of the response, or twice that for poles that have conjugates."""
        B, C = space.dot(self.W, ports[0]), (2 if paired else 1) * space.dot(ports[1].T, self.X)
        A = np.block([[self.S.real, -self.S.imag], [self.S.imag, self.S.real]])
        D = np.zeros((len(C), B.shape[1]))
        return StateSpace(A, np.vstack([B.real, B.imag]), np.hstack([C.real, -C.imag]), D)


def settle(view: View, zone: Zone, ports: Ports | None) -> list[Pole] | None:
    """Return the poles in a zone that are not stable, or None if they cannot be told apart."""
    pencil = view.pencil
    try:
        if (start := _nearest_subspaces(view, zone)) is None:
            return None
        X, W, gap = start
        if not X.shape[1]:
            return []
        spaces = _converged(pencil, zone.shift, _Subspaces.of(pencil, X, W))
        noisy = spaces.improved(pencil, zone.shift, EPS * np.sqrt(pencil.space.size))
        poles = _poles(pencil, spaces, noisy, gap, ports)
    except la.LinAlgError:
        return None
    return [pole for pole in poles if zone.holds(pole.value)]


def _nearest_subspaces(view: View, zone: Zone) -> tuple[Array, Array, float] | None:
    """Return bases for the poles in the zone and any just beyond, and the distance to the rest."""
    size, width = view.pencil.space.size, 2
    while True:
        width = min(width, size)
        X, T = _iterated(view, zone.shift, width, False)
        inverses = np.r_[np.sort(abs(la.eigvals(T)))[::-1], [0.0] * (width == size)]
        if not (inside := np.count_nonzero(inverses * zone.radius >= 1)):
            return X[:, :0], X[:, :0], 0.0
        cuts = inside + np.flatnonzero(inverses[inside - 1 : -1] > _SEPARATION * inverses[inside:])
        if cuts.size:
            break
        if width >= _MOST_POLES:
            return None
        width *= 2
    count = int(cuts[0])
    W, transposed = _iterated(view, zone.shift, width, True)
    least = inverses[count - 1] / np.sqrt(_SEPARATION)
    right, left = (_invariant(M, lambda z: abs(z) > least) for M in (T, transposed))
    if right.shape != left.shape:
        return None
    W = view.pencil.solve(zone.shift, view.outside(W @ left, True), True)
    return view.outside(X @ right), W, 1 / max(inverses[count], EPS * inverses[0])


def _iterated(view: View, shift: complex, width: int, transpose: bool) -> tuple[Array, Array]:
    """Return orthonormal columns after a few steps of T, and T projected onto them."""
    space = view.pencil.space
    image = space.random(width, seed=int(transpose))
    for _ in range(_FIRST_STEPS):
        X = space.qr(image)[0]
        image = view.step(shift, X, transpose)
    return X, space.dot(X.conj(), image)


def _invariant(matrix: Array, chosen: Callable[[complex], bool]) -> Array:
    """Return an orthonormal basis for the chosen eigenvalues, which is real if the matrix is."""
    if np.iscomplexobj(matrix):
        _, basis, count = la.schur(matrix, sort=chosen)
    else:
        _, basis, count = la.schur(matrix, sort=lambda real, imag: chosen(complex(real, imag)))
    return np.asarray(basis[:, :count])


def _converged(pencil: Resolvent, shift: complex, spaces: _Subspaces) -> _Subspaces:
    before, norm = np.inf, pencil.space.norm
    for _ in range(_MOST_STEPS):
        old, spaces = spaces, spaces.improved(pencil, shift)
        change = norm(spaces.X - old.X) / norm(spaces.X) + norm(spaces.W - old.W) / norm(spaces.W)
        if change <= EPS or change > before / 2:
            break
        before = change
    return spaces


def _poles(
    pencil: Resolvent, spaces: _Subspaces, noisy: _Subspaces, gap: float, ports: Ports | None
) -> list[Pole]:
    """``noisy`` is one step further, with rounding error put in. The two differ by the errors."""
    values, right = la.eig(spaces.S)
    left = np.linalg.inv(right).T
    sizes = abs(spaces.W @ left) * pencil.magnitudes(spaces.X @ right, values)
    changes = abs((left * ((noisy.S - spaces.S) @ right)).sum(axis=0))
    changes += EPS * la.norm(spaces.S) * la.norm(left, axis=0)
    residues = (right[:, None] * left).reshape(-1, len(values))
    errors = spread(values, residues, _SAFETY * (EPS * pencil.space.sums(sizes) + changes))
    distances = abs(values[:, None] - values)
    groups = connected_components(distances <= errors[:, None] + errors)[1]
    poles = []
    for members in (groups == group for group in np.unique(groups)):
        value, count = complex(values[members].mean()), int(members.sum())
        error = across = float((abs(values[members] - value) + errors[members]).max())
        if value.real < -error:
            continue

        def chosen(z: complex, members: Array = members) -> bool:
            return bool(members[abs(values - z).argmin()])

        bases = [_invariant(S + 0j, chosen) for S in (spaces.S, spaces.S.T)]
        own, other = spaces.part(*bases), noisy.part(*bases)
        if count == 1 and value.real <= error < abs(value.imag):
            value, across = _growth(pencil, own, other)
            if value.real < -across:
                continue
        if abs(value.imag) <= error:
            value = complex(value.real)
        settled = value.real > across
        if not settled:
            room = distances[members][:, ~members].min(initial=gap)
            share, most = (
                (across / abs(value), _ON_AXIS) if value.imag else (error / room, _AT_ZERO)
            )
            if settled := bool(share ** min(count, 2) <= most):
                value = complex(0, value.imag)
        pole = Pole(value, across, count, count, settled)
        if ports:
            seen = _degree(pencil, own, other, value, gap, ports)
            pole = pole._replace(
                seen=seen, part=own.between(pencil.space, ports, paired=bool(value.imag))
            )
        poles.append(pole)
    return poles


def _growth(pencil: Resolvent, own: _Subspaces, other: _Subspaces) -> tuple[complex, float]:
    """Return a simple pole, and a bound on the error of its real part alone.

    Rounding a real entry a moves that by ``ε |a| |Re(wᵢ xⱼ)|``. In a lightly damped structure the
    products that meet the stiffness are nearly imaginary, so only its frequency is uncertain.
    """
    x, w, dot = own.X, own.W, pencil.space.dot
    weights = pencil.magnitudes(x, 0.0) / np.maximum(abs(w), np.finfo(float).tiny)
    turn = np.exp(0.5j * np.angle(dot(w, weights * w).item()))
    value, again = (
        complex((dot(W / turn, pencil.force(X * turn)) / dot(W, pencil.mass(X))).item())
        for X, W in ((x, w), (other.X, other.W))
    )
    x, w = x * turn, w / turn
    sizes = abs(w.real) * pencil.magnitudes(x.real, 0.0)
    sizes += abs(w.imag) * pencil.magnitudes(x.imag, 0.0)
    sizes += abs(value * w * pencil.mass(x))
    return value, _SAFETY * float(
        EPS * pencil.space.sums(sizes).item() + abs(value.real - again.real)
    )


def _degree(
    pencil: Resolvent,
    own: _Subspaces,
    other: _Subspaces,
    value: complex,
    rate: float,
    ports: Ports,
) -> int:
    """Return how often a pole is one of the transfer function: the rank of a Hankel matrix.

    Its blocks are the terms of the Laurent series, in units of that ``rate``. Only what stands out
    of their noise counts.
    """
    (B, C), count, dot = ports, len(own.S), pencil.space.dot
    depth, shift = min(count, _LONGEST_CHAIN), value * np.eye(count)
    rounding = _SAFETY * EPS * dot(abs(own.W), pencil.magnitudes(own.X, value))
    rounding = rounding * np.random.default_rng(0).standard_normal((count, count))

    def hankel(out: Array, chain: Array, into: Array) -> Array:
        terms = [out @ np.linalg.matrix_power(chain / rate, j) @ into for j in range(2 * depth - 1)]
        return np.block([terms[j : j + depth] for j in range(depth)])

    out, chain, into = dot(C.T, own.X), own.S - shift, dot(own.W, B)
    exact = hankel(out, chain, into)
    noise = abs(hankel(dot(C.T, other.X), other.S - shift, dot(other.W, B)) - exact)
    noise += abs(hankel(out, chain + rounding, into) - exact)
    noise += EPS * hankel(dot(abs(C.T), abs(own.X)), abs(chain), dot(abs(own.W), abs(B)))
    for axis in 0, 1:
        sizes = noise.max(axis=axis, keepdims=True)
        sizes[sizes == 0] = 1
        exact, noise = exact / sizes, noise / sizes
    return min(count, int(np.count_nonzero(la.svdvals(exact) > _SIGNIFICANT * la.norm(noise, 2))))
