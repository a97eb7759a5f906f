"""Algorithm 1: the one loop behind gap-IRKA and IRKA, on the surrogate or on the full model."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from largegap.dense.statespace import StateSpace
from largegap.errors import NumericalError
from largegap.reduction.acceleration import Mixer
from largegap.reduction.interpolation import Interpolation, mirrored_poles
from largegap.reduction.projections import Projection, Target

# Maps a reduced model to the one whose mirrored poles are the next shifts: the closed loop for
# gap-IRKA, and the model itself for IRKA.
Steering = Callable[[StateSpace], StateSpace]
# Once its patience is spent, a hasty run ends unless each so many sweeps gained this factor.
_TRIAL, _TRIAL_GAIN = 15, 0.1


@dataclass
class Run:
    """Each sweep's model, the data it interpolates, and how far it moved the shifts."""

    iterates: list[tuple[StateSpace, Interpolation]] = field(default_factory=list)
    changes: list[float] = field(default_factory=list)
    last: Projection | None = None
    converged: bool = False


def sweep(
    target: Target,
    start: Interpolation,
    steer: Steering,
    tol: float,
    limit: int,
    hasty: bool = False,
    patience: float = 0,
) -> Run:
    """Interpolate, move the shifts to the mirrored poles, and repeat until they rest."""
    run, mixer, data = Run(), Mixer(), start
    while len(run.changes) < limit and not (run.converged or mixer.hopeless):
        try:
            V, W = target.bases(data)  # line 2
            reduced = target.project(mixer.align(V), W)  # lines 3 and 4
            closed_loop = steer(reduced.model)  # line 5
            following = mirrored_poles(closed_loop)  # lines 6 and 7
            change = following.change_from(data)
            if (mixed := mixer.mix(closed_loop, change)) is not None:
                following = mirrored_poles(mixed)
        except (NumericalError, np.linalg.LinAlgError, ValueError):
            break  # A breakdown ends this start; the caller has others.
        run.last, run.converged = reduced, change <= tol
        run.iterates.append((reduced.model, data))
        run.changes.append(change)
        data = following
        if (
            hasty
            and len(run.changes) >= max(_TRIAL, patience)
            and min(run.changes) > _TRIAL_GAIN ** (len(run.changes) / _TRIAL)
        ):
            break
    return run
