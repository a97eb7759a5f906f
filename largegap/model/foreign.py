"""Take the small models of SciPy and python-control, without importing either."""

from typing import Any

import numpy as np

from largegap.dense.statespace import StateSpace
from largegap.errors import ModelError, require_magnitude
from largegap.model.matrices import dense, real_matrix
from largegap.model.system import System, with_sample_time


def is_foreign(model: Any) -> bool:
    return hasattr(model, "dt") and hasattr(model, "to_ss")


def foreign_parts(name: str, model: Any) -> tuple[StateSpace, float | None]:
    """Return its matrices, and its sample time if it has one."""
    if model.dt is True:
        raise ModelError(f"{name} is discrete-time, but does not say its sample time; set its dt")
    if model.dt:
        require_magnitude(f"the sample time of {name}", model.dt)
    try:
        own = model.to_ss()
    except (ValueError, NotImplementedError) as error:
        raise ModelError(f"{name} has no state-space form: {error}") from error
    parts = (np.asarray(X) for X in (own.A, own.B, own.C, own.D))
    matrices = (dense(real_matrix(name, X)) if X.size else X.astype(float) for X in parts)
    return StateSpace(*matrices), float(model.dt) if model.dt else None


def from_foreign(name: str, model: Any) -> System:
    (A, B, C, D), dt = foreign_parts(name, model)
    if not (B.any() and C.any()):
        # A system needs ports to its states, so a constant gain gets two that do not meet.
        A = np.zeros((2, 2)) if dt else -np.eye(2)
        B, C = np.eye(2, D.shape[1], -1), np.eye(len(D), 2) * [1, 0]
    return with_sample_time(System(A, B, C, D=D), dt)
