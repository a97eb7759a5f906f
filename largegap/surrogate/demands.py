"""What a job asks of the refinement loop, and what it gets back."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from largegap.dense.weighted_error import H2AndHinfNorms
from largegap.model.contract import Extension
from largegap.solvers.interface import Array
from largegap.surrogate.error_estimate import Measure

T = TypeVar("T")

# The tolerance of a job that needs no more accuracy.
ANY_ERROR = H2AndHinfNorms(h2=math.inf, hinf=math.inf)
# A test across a range of frequencies takes one point from each of this many parts of it.
_FREQUENCY_BANDS = 6


class StopReason(Enum):
    """The reason why a refinement ended. Each value is a clause about the surrogate."""

    CONVERGED = "it is as accurate as was asked"
    STAGNATED = "rounding error keeps it from getting better"
    SIZE_LIMIT = "a larger one would be too expensive"
    TOO_MANY_MODES = "too many lightly damped modes might matter"
    ITERATION_LIMIT = "it kept changing"
    TIME_LIMIT = "the time ran out"


class FullModelTest(NamedTuple):
    """A comparison of an answer with the full model's response at a few points.

    That response is the surrogate's, corrected by its residual in the user's own matrices.

    Attributes
    ----------
    points, inputs
        The response ``G(σⱼ) Uⱼ`` is taken at each point σⱼ, for a matrix of inputs Uⱼ.
    errors
        A function that returns the error at each point, from those responses and the relative
        violation of the constraint ``J x = 0`` by their states.
    tolerance
        The test fails if an error is above this.
    rounding
        An error below this that a larger surrogate does not halve is attributed to rounding.
    solved_at
        The index of a point that gets a factorization of its own, unless a shift is near it. Far
        from every shift, the corrected response still depends on the surrogate's basis.
    is_reusable
        Whether the test takes the whole of G and ignores the violation, so that its responses can
        be kept in the snapshot and can serve a later test of that kind at the same points.
    """

    points: Array
    inputs: Array
    errors: Callable[[Array, float], Array]
    tolerance: float
    rounding: float = 0.0
    solved_at: int | None = None
    is_reusable: bool = False


def most_important_in_each_band(importance: Array) -> list[int]:
    """Return the indices of a few test frequencies, spread over the whole range.

    ``importance`` has a number for each frequency, in rising order of frequency. The frequencies
    where it is positive are split into consecutive bands, and the most important of each is chosen.
    The surrogate is then tested against the full model only there.
    """
    positive = np.flatnonzero(importance > 0)
    parts = np.array_split(positive, _FREQUENCY_BANDS)
    return [int(part[importance[part].argmax()]) for part in parts if part.size]


def all_inputs(points: Array, count: int) -> Array:
    """Return an identity matrix of ``count`` inputs for each point, to test the whole of G.

    A test against the full model compares ``G(σⱼ) Uⱼ`` at each point σⱼ, and these are the Uⱼ.
    """
    return np.tile(np.eye(count), (len(points), 1, 1))


@dataclass(frozen=True)
class Demand(Generic[T]):
    """A job's answer on one snapshot, and the accuracy that this answer needs.

    Attributes
    ----------
    answer
        What the job computed from the snapshot.
    measure
        The weighted distance between two surrogates, which expresses how an error in G at each
        frequency affects the answer.
    tolerance
        The error that is allowed in that measure. A single number is relative to the size of G.
    order_limit
        The order of the surrogate at which the job is evaluated again, whatever the error is.
    poles
        Unless this is None, the surrogate must include these poles, the full model's unstable ones,
        and the lightly damped ones that change its response.
    resonances_up_to
        A function that returns a modulus up to which the surrogate must include every lightly
        damped mode, however weakly it is coupled.
    extensions
        Additions to the basis that the job knows it needs. It is always evaluated again after them.
    test
        A comparison with the full model that the answer must pass.
    is_pointwise
        Whether the answer at each frequency depends only on the error there, as in a frequency
        response. Rounds then get smaller as fewer frequencies miss the H∞ tolerance.
    """

    answer: T
    measure: Measure
    tolerance: H2AndHinfNorms | float = ANY_ERROR
    order_limit: float = math.inf
    poles: Sequence[complex] | None = None
    resonances_up_to: Callable[[], float] | None = None
    extensions: Sequence[Extension] = ()
    test: FullModelTest | None = None
    is_pointwise: bool = False


@dataclass(frozen=True)
class Outcome(Generic[T]):
    """The result of refining a surrogate for a job.

    Attributes
    ----------
    answer
        The job's last answer.
    stop
        Why the refinement ended.
    tested_error
        The largest error in the test on the full model, or None if the answer was not tested.
    """

    answer: T
    stop: StopReason
    tested_error: float | None = None
