"""The core's own projection, with the border's states added whole."""

import numpy as np
import scipy.linalg as la

from largegap.dense.feedback import closed_on
from largegap.dense.statespace import StateSpace, Triangular
from largegap.dense.weights import response
from largegap.model.border.parts import Bordered
from largegap.model.contract import Model
from largegap.model.projections.rounding import least_errors, measured, pole_errors
from largegap.solvers.interface import Array


class _NoRider:
    """A search is of the whole model, so its solves cannot ride along with the core's."""

    def __init__(self, rows: int) -> None:
        self._rows = rows

    def rider(self, shift: complex) -> Array:
        return np.empty((self._rows, 0))

    def receive(self, x: Array) -> None:
        pass

    def while_idle(self, shift: complex) -> None:
        pass

    def claim_memory(self) -> None:
        pass


class BorderedProjection:
    def __init__(self, core: Model, dynamics: Bordered, border: StateSpace, one_way: bool) -> None:
        self._core = inner = core.project(_NoRider(core.dynamics.space.rows))
        self._dynamics, self._border, self._k = dynamics, border, border.order
        self._ports = core.dynamics.D.shape
        self.shifts, self.pace = inner.shifts, inner.pace
        self.grow, self.sample, self.complete = inner.grow, inner.sample, inner.complete
        self.add_modes_near = inner.add_modes_near
        self.rounding = inner.rounding._replace(
            rate=max(inner.rounding.rate, float(la.norm(border.A, 1)))
        )
        # A core whose poles are exact in their signs keeps them so, unless a loop moves them.
        self._is_exact = one_way and not inner.rounding.fastest
        if not self._is_exact:
            self.rounding = measured(dynamics, self.rounding.rate, self.lift)

    @property
    def order(self) -> int:
        return self._core.order + self._k

    @property
    def whole(self) -> bool:
        return self._core.whole

    @property
    def can_go_on(self) -> bool:
        return self._core.can_go_on

    def small(self) -> StateSpace:
        (p, m), (A, B, C, D) = self._ports, self._border
        outputs, inputs = np.roll(np.arange(len(C)), -m), np.roll(np.arange(B.shape[1]), -p)
        turned = StateSpace(A, B[:, inputs], C[outputs], D[outputs][:, inputs])
        whole = closed_on(turned, self._core.small())
        return whole.select(np.roll(np.arange(self.order), -self._k))

    def add(self, states: Array) -> None:
        self._core.add(states[: -self._k])

    def lift(self, X: Array, left: bool = False) -> Array:
        return np.vstack([self._core.lift(X[: -self._k], left), X[-self._k :]])

    def sensed(self, W: Array) -> Array:
        return np.hstack([self._core.sensed(W[: -self._k]), W[-self._k :].T])

    def admissible(self, V: Array, W: Array, shift: complex) -> tuple[Array, Array]:
        right, left = self._core.admissible(V[: -self._k], W[: -self._k], shift)
        return np.vstack([right, V[-self._k :]]), np.vstack([left, W[-self._k :]])

    def pole_errors(self, form: Triangular) -> Array:
        if self._is_exact:
            return least_errors(form.poles, self.rounding.rate)
        return pole_errors(self._dynamics, form, self.rounding.rate, self.lift)

    def suits(self, form: Triangular) -> bool:
        return self._core.suits(Triangular(self._core.small()))

    def true_response(self, form: Triangular, points: Array, inputs: Array) -> tuple[Array, float]:
        """What the core's small model misses goes once round the small loop, which squares it."""
        (p, m), inner = self._ports, Triangular(self._core.small())
        G, H, u = inner.response(points), response(self._border, points), inputs[:, :, None]
        loop = np.eye(p) - G @ H[:, :m, :p]
        y = np.linalg.solve(loop, G @ H[:, :m, p:] @ u)
        loads = H[:, :m] @ np.hstack([y, u])
        true, violation = self._core.true_response(inner, points, loads[:, :, 0])
        y += np.linalg.solve(loop, true.T[:, :, None] - y)
        return (H[:, m:] @ np.hstack([y, u]))[:, :, 0].T, violation
