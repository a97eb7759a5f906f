"""The ways in which an answer can fall short, each with its message.

A message gives the outcome, the figure that matters and the user's next step. It must be printable
on a cp1252 stream.
"""

from collections.abc import Iterable, Iterator
from enum import Enum
from typing import Any, NamedTuple

from largegap.budget import exceeded_time_limit
from largegap.errors import ConvergenceWarning, warn


class Shortfall(Enum):
    """A named way in which an answer falls short of what was asked.

    Results and warnings list these as their ``shortfalls``, and the notes and the exit codes follow
    from them. Test for a member in code, since the wording of a message may change.

    Attributes
    ----------
    name
        The name of the member, such as ``"TIME_LIMIT"``.
    value
        The template of its message, which says what went wrong and what to do.

    Examples
    --------
    >>> import largegap as lg
    >>> plant = lg.System([[1.0]], [1.0], [1.0])
    >>> lg.check_loop(plant, -0.5).shortfalls
    (Shortfall.UNSTABLE_LOOP,)
    """

    TIME_LIMIT = (
        "The time limit of {seconds:g} s cut the work short, and this is the best so far. Allow "
        "more time."
    )

    # Shortfalls of a reduction.
    NO_FIXED_POINT = (
        "Order {order} did not converge, and the best model of the iteration is returned. Use it "
        "if its gap is small enough, or try another order."
    )
    FAILED_CHECK = (
        "Order {order} did not converge: on the full model it violates an interpolation condition "
        "by {residual:.1e}. Try another order, or another solver."
    )
    ROUGH_SURROGATE = (
        "The gap estimate is rough. The intermediate model that it was measured on did not "
        "converge, since {cause}: at order {size} its own error is still {error:.1e}. Compare the "
        "frequency responses of the reduced and the full model where they matter to you."
    )
    GAP_OUT_OF_REACH = (
        "A gap of {goal:g} is out of reach: {limit} stops the search at order {order}, with an "
        "estimated gap of {gap:.1e}. That model is returned. Accept its gap, or raise the limit if "
        "you set it."
    )
    POLES_LEFT_OUT = (
        "The full model has unstable poles at {poles} that could not be included in the "
        "computation. Do not rely on this result for control."
    )
    ORDER_TOO_LOW = (
        "Too small an order cannot work: the model has {poles}, more than the order {order}, so "
        "the gap stays near or above 1. Use an order of at least {needed}."
    )
    LOST_POLES = (
        "The reduced model lacks {lost} of the full model's {count} unstable poles, so a "
        "controller designed on it may not stabilize the full model. Use a higher order."
    )
    UNDAMPED_MODES = (
        "The model has {modes} or more, and order {order} cannot keep them all. The H2-gap is "
        "valid, but the H-infinity gap is about 1, so no controller can be guaranteed to stabilize "
        "the full model. Add the damping that the real plant has. To give each mode of a structure "
        "the same ratio, call approximate(system, damping_ratio=..., band=...) with a band far "
        "beyond the loop's bandwidth, and design on its rom. Damping proportional to K is no "
        "substitute: it overdamps the higher modes, and can hide an instability.{other}"
    )
    ORDER_NOT_NEEDED = (
        "Order {asked} is more than the model needs: order {order} already reproduces it to "
        "rounding error, and is returned instead. Ask for that order to avoid this warning."
    )

    # Shortfalls of an approximation.
    TOLERANCE_OUT_OF_REACH = (
        "An error of {goal:.3g} is out of reach: the least found is {error:.3g}, at order {order}. "
        "That model is returned. Use it if that error is acceptable.{advice}"
    )
    ORDER_TOO_LOW_FOR_BAND = (
        "Order {order} is too low for the band, in which the response has {modes}. Use an order of "
        "at least {needed}, or give a tolerance."
    )
    UNCERTAIN_ERROR = (
        "The error {error:.3g} is rough, and may itself be off by {uncertainty:.3g}. Compare the "
        "frequency responses of the small and the full model where they matter to you.{advice}"
    )
    PASSIVITY_LOST = (
        "The full model seems to be passive, but the small one is not, since the equations are "
        "not in a form that shows their energy. Write them with a symmetric E, A + A^T <= 0 and "
        "C = B^T."
    )

    # Shortfalls of what is known about the poles.
    UNFINISHED_SEARCH = (
        "The search for unstable poles of {subject} did not finish: {cause}. Any pole that it "
        "overlooked {place}. Check with simulate, or add any damping that the real plant has and "
        "the model lacks."
    )
    POLES_IN_DOUBT = (
        "Rounding error hides whether the poles of {subject} near {poles} are stable: it could "
        "move them by {error:.2g}. That error grows with the ratio of the fastest pole to these. "
        "Use a coarser mesh, or fewer very stiff parts."
    )
    UNCOUNTED_POLES = (
        "The poles {poles} may be repeated, or hidden from the inputs or outputs, so their count "
        "is uncertain. Compare it with the number that you expect, such as that of the rigid-body "
        "modes."
    )
    HIDDEN_POLES = (
        "The model has poles at {poles} that are not stable, and that its inputs or outputs do "
        "not see. They are left out, and no controller moves them. To control them, add or move "
        "an actuator or a sensor."
    )
    INACCURATE_SOLVES = (
        "Rounding error spoils the linear solves: their relative residual in the model's "
        "equations is {residual:.1e}. Try another solver, or a model with fewer very stiff parts."
    )

    # Shortfalls of matrices that can be read in two ways.
    BOUNDARY_INPUT = (
        "An input drives identity rows of both {stiffness} and {mass} ({rows}, counted from 0), "
        "which is ambiguous. If the input is a boundary value, as in a Dirichlet condition, set "
        "those rows of {mass} to zero. Taken literally, as here, they are a lag with a time scale "
        "of 1 in front of the model. If that is meant, multiply those equations by 2."
    )
    COMPLEX_STIFFNESS = (
        "The stiffness is complex, as in K (1 + {loss:.3g}i). As hysteretic damping that has no "
        "causal form in time, and a damping ratio of {ratio:.3g} is meant: give the real K, and a "
        "viscous damping with that ratio at the modes that matter. Taken literally, as here, it "
        "is a circulatory force, which destabilizes half of the modes. If that is meant, give the "
        "matrices in their real form, [[Re, -Im], [Im, Re]]."
    )

    # Shortfalls of a loop, or of a design.
    UNSTABLE_LOOP = (
        "The closed loop is unstable: it has poles at {poles}. Do not use this controller."
    )
    MARGINAL_LOOP = (
        "The closed loop is not stable: it has marginal poles at {poles}. It needs a controller "
        "that moves them to the left."
    )
    UNSTABILIZABLE = (
        "No controller can stabilize the full model: its inputs or outputs do not see the unstable "
        "poles {poles}. {diagnosis}"
    )
    GAP_NOT_COVERED = (
        "The controller's robustness margin, {margin:.3g}, does not exceed the error of the "
        "reduced model (its H-infinity gap), {gap}{advice}."
    )
    NO_FULL_MODEL = (
        "The result does not hold its full model. Check the controller with "
        "check_loop(system, controller)."
    )
    SLOW_SAMPLING = "A sample time of {step:g} is too long for the loop: {harm}.{advice}"
    UNBOUNDED_REMAINDER = (
        "The stability of the loop is undecided, since {subject} could not be bounded: {cause}. "
        "Check the loop with simulate."
    )
    DELAY_TOO_LONG = (
        "The {subject} is too long for the unstable pole {pole}: any controller then amplifies "
        "some disturbance at least {factor:.3g} times. Shorten it: the longest that could work is "
        "about {longest:.3g}, in the same unit."
    )
    POOR_MARGINS = (
        "The margins are poor: at best, the gain may change by a factor from {low:.3g} to "
        "{high:.3g}, or the phase by {phase:.3g}°. The design's gain_margin and phase_margin give "
        "those of the full model. Try another effort or noise, or call stabilize, which designs "
        "for robustness."
    )
    COST_ABOVE_BEST = (
        "The cost is {excess} above the best, and no controller of an allowed order was found that "
        "comes closer. Allow a higher max_order if you gave one, or give more effort or more noise."
    )
    SPECIFICATION_NOT_MET = (
        "{asked} was not reached. The best controller found, of {states}, is returned: it has "
        "{reached}. {advice}"
    )
    NO_COMMON_CONTROLLER = (
        "No controller was found that stabilizes all the plants, though one may exist. The two "
        "that conflict most are {one} and {other}. Their nu-gap is {distance:.3g}, while a "
        "controller for one is sure to hold the other only up to its margin, at most {margin:.3g}. "
        "{advice} the range, or move or add an actuator or a sensor."
    )
    UNCONFIRMED_MARGIN = (
        "The {name} could not be confirmed on the full model, so treat it as an estimate. {cause}"
    )

    # Shortfalls of a measure, or of a simulation.
    UNSETTLED = "The {subject} did not converge, so treat it as a rough estimate: {detail}."
    UNVERIFIED_MEASURE = (
        "The value is unverified: the intermediate model that it was computed on differs from the "
        "full model by {residual:.1e}. Try another solver, or check the model's matrices."
    )
    UNRESOLVED_GROWTH = (
        "The simulation may lack a fast mode that grows. Do not take it as evidence of stability. "
        "{cause}"
    )

    def note(self, **facts: Any) -> "Note":
        """Return this shortfall together with its completed message.

        Parameters
        ----------
        **facts
            A value for each placeholder in the message's template.

        Returns
        -------
        Note
            A named pair of the ``shortfall`` and the ``text`` of its message.

        Raises
        ------
        KeyError
            If a placeholder is given no value.

        Examples
        --------
        >>> import largegap as lg
        >>> lg.Shortfall.TIME_LIMIT.note(seconds=5).text
        'The time limit of 5 s cut the work short, and this is the best so far. Allow more time.'
        """
        return Note(self, self.value.format(**facts))

    def __repr__(self) -> str:
        """Return the shortfall as code would name it, without the long template of its message."""
        return f"Shortfall.{self.name}"


# A reduction with any of these has not converged.
NOT_CONVERGED = frozenset(
    {
        Shortfall.TIME_LIMIT,
        Shortfall.NO_FIXED_POINT,
        Shortfall.FAILED_CHECK,
        Shortfall.ROUGH_SURROGATE,
        Shortfall.GAP_OUT_OF_REACH,
        Shortfall.POLES_LEFT_OUT,
    }
)
# A lack of time can cause any of these.
_EXPLAINED_BY_TIME_LIMIT = frozenset(
    {
        Shortfall.TIME_LIMIT,
        Shortfall.NO_FIXED_POINT,
        Shortfall.FAILED_CHECK,
        Shortfall.ROUGH_SURROGATE,
        Shortfall.ORDER_NOT_NEEDED,
        Shortfall.TOLERANCE_OUT_OF_REACH,
        Shortfall.UNCERTAIN_ERROR,
        Shortfall.UNSETTLED,
        Shortfall.UNVERIFIED_MEASURE,
    }
)


class Note(NamedTuple):
    """A ``shortfall``, and the ``text`` of its message with the placeholders filled in."""

    shortfall: Shortfall
    text: str


def time_limit_notes() -> Iterator[Note]:
    """Yield the note on the time limit if that has cut the current call short, and else nothing."""
    seconds = exceeded_time_limit()
    if seconds:
        yield Shortfall.TIME_LIMIT.note(seconds=seconds)


def with_time_limit(notes: Iterable[Note]) -> list[Note]:
    """Return the notes, headed by one on the time limit if that has cut the current call short.

    The notes that a lack of time explains are then dropped, since their advice would mislead.
    """
    notes = list(notes)
    time_notes = list(time_limit_notes())
    if not time_notes:
        return notes
    return time_notes + [note for note in notes if note.shortfall not in _EXPLAINED_BY_TIME_LIMIT]


def distinct_shortfalls(notes: Iterable[Note]) -> tuple[Shortfall, ...]:
    """Return the shortfalls of the notes, each once, in the order of their first appearance.

    A result or a warning lists these, so that code can test for them without reading messages.
    """
    return tuple(dict.fromkeys(note.shortfall for note in notes))


def joined_text(notes: Iterable[Note]) -> str:
    """Return the messages of the notes as one paragraph, as for a verdict."""
    return " ".join(note.text for note in notes if note.text)


def warn_about(notes: Iterable[Note]) -> None:
    """Issue a ``ConvergenceWarning`` for each note, to tell the user how an answer falls short."""
    for note in notes:
        warn(ConvergenceWarning(note.text, shortfalls=(note.shortfall,)))
