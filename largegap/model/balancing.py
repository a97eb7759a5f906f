"""Units for the states that balance an operator, which is known only by its products."""

from collections.abc import Callable, Sequence

import numpy as np

from largegap.dense.scaling import powers_of_two
from largegap.solvers.interface import Array
from largegap.solvers.tall.space import Space

# The operator is sampled with this many random vectors, for at most this many sweeps.
_SAMPLES, _SWEEPS = 6, 30
# Rows and columns within this ratio count as balanced.
_IMBALANCE = 6.0
# Beside an operator with eigenvalues up to 1: the weight of the ports, and of a negligible row.
_PORTS, _NEGLIGIBLE = 0.1, 1e-4


def balancing_scales(
    step: Callable[[Array, bool], Array], space: Space, ports: Sequence[tuple[Array, Array]] = ()
) -> Array:
    """Return the units in which the rows of ``step(X, transpose)`` are as large as its columns.

    This is Osborne's iteration on random samples. The operator is dense, so a few sweeps reach
    across the whole model. Each pair in ``ports`` tells how strongly the states are driven and are
    seen. It closes a loop around the operator, which keeps G from becoming a small difference of
    large numbers.
    """
    samples = space.random(_SAMPLES) / np.sqrt(_SAMPLES)
    loops = [(driven / gain, seen) for driven, seen in ports if (gain := space.dot(driven, seen))]
    scale, floor = np.ones(space.rows), _NEGLIGIBLE / np.sqrt(space.size)
    for _ in range(_SWEEPS):
        rows = np.linalg.norm(step(samples * scale[:, None], False), axis=1) / scale
        columns = np.linalg.norm(step(samples / scale[:, None], True), axis=1) * scale
        for driven, seen in loops:
            into, out = driven / scale, seen * scale
            even = np.sqrt(space.norm(out) / space.norm(into))
            rows = np.hypot(rows, _PORTS * into * even)
            columns = np.hypot(columns, _PORTS * out / even)
        ratio = (rows + floor) / (columns + floor)
        if space.largest(np.log(ratio)) < np.log(_IMBALANCE):
            break
        scale *= ratio ** (1 / 3)  # All states move at once, so a full step would overshoot.
    return powers_of_two(scale)
