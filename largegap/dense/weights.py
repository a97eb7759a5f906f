"""Loop-shaping weights: small models before and after the plant."""

from typing import NamedTuple

import numpy as np

from largegap.dense.statespace import StateSpace
from largegap.solvers.interface import Array


def constant(D: Array) -> StateSpace:
    return StateSpace(np.zeros((0, 0)), np.zeros((0, D.shape[1])), np.zeros((len(D), 0)), D)


def series(*models: StateSpace) -> StateSpace:
    """Return the product of the transfer functions, with the states in that order."""
    left, *rest = models
    if not rest:
        return left
    right = series(*rest)
    A = np.block([[left.A, left.B @ right.C], [np.zeros((right.order, left.order)), right.A]])
    B, C = np.vstack([left.B @ right.D, right.B]), np.hstack([left.C, left.D @ right.C])
    return StateSpace(A, B, C, left.D @ right.D)


def response(model: StateSpace, points: Array) -> Array:
    """Return G at each point, for a model of a few states."""
    shifted = points[:, None, None] * np.eye(model.order) - model.A
    return np.asarray(model.C @ np.linalg.solve(shifted, model.B[None]) + model.D)


class Weights(NamedTuple):
    """The shaped plant is ``post G pre``."""

    pre: StateSpace
    post: StateSpace

    @classmethod
    def scales(cls, inputs: Array, outputs: Array) -> "Weights":
        return cls(constant(np.diag(inputs)), constant(np.diag(outputs)))

    def times(self, gain: float) -> "Weights":
        return self._replace(pre=self.pre._replace(B=gain * self.pre.B, D=gain * self.pre.D))

    def shaped(self, plant: StateSpace) -> StateSpace:
        return series(self.post, plant, self.pre)

    def shaped_response(self, G: Array, points: Array) -> Array:
        return np.asarray(response(self.post, points) @ G @ response(self.pre, points))

    def unshaped(self, controller: StateSpace) -> StateSpace:
        """Return what does to the plant what this controller does to the shaped one."""
        return series(self.pre, controller, self.post)

    @property
    def order(self) -> int:
        return self.pre.order + self.post.order

    @property
    def poles(self) -> Array:
        return np.r_[np.linalg.eigvals(self.pre.A), np.linalg.eigvals(self.post.A)]

    def port_sizes(self) -> tuple[Array, Array]:
        """Return a rough scale for each input and output of the plant."""
        point = np.array([(1 + 1j) * (abs(self.poles).max(initial=0) or 1)])
        inputs, outputs = (abs(response(part, point)[0]) for part in self)
        return inputs.max(axis=1), outputs.max(axis=0)
