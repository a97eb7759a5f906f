"""Classify the surrogate's poles that are not stable as seen, hidden or spurious."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from largegap.dense.axis.clusters import poles_of_clusters
from largegap.dense.statespace import SchurForm
from largegap.errors import ModelError
from largegap.model.opening import MAX_SMALL_ORDER
from largegap.shortfall import Note, Shortfall
from largegap.surrogate.gap_measure import Gap
from largegap.surrogate.marginal_modes import with_marginal_states
from largegap.surrogate.snapshot import Snapshot
from largegap.surrogate.unstable_modes import (
    confirmed_by_search,
    disputed_poles,
    is_found_stable,
    lacks_growing_pole,
    without_spurious_poles,
)
from largegap.wording import format_poles


class Classification:
    """A snapshot whose poles that are not stable have been compared with the pole search.

    Whether a mode is hidden is judged with the ports scaled by the weights of ``gap``. ``error`` is
    the surrogate's estimated H∞-gap to the full model. A growing pole that the search did not find,
    and whose effect is not well above that error, is removed as an artefact of the projection. If
    ``error`` is None, no pole is removed for that reason. Only small arrays are stored.

    Attributes
    ----------
    whole
        The Schur form of the surrogate, with its hidden modes and with its ports scaled.
    open_loop, part
        The surrogate without hidden or spurious poles; and the same with its projection bases.
    unstable, hidden
        The poles that are not stable: those of G, and those that are no part of it. A pole on the
        imaginary axis, to within its rounding error, has a real part of exactly 0.
    known_poles
        The surrogate's poles, stable or not, that have converged to the full model's.
    search
        The result of the search for the full model's unstable poles.
    missing_poles
        The growing poles that the search found and the surrogate lacks.
    disputed
        The multiple poles for which the search and the surrogate disagree on how many copies the
        ports see.
    growing, undamped, integrators
        How many of ``unstable`` are to the right of the imaginary axis, on it but not at 0, and at
        0. The integrators are the first states of ``open_loop``.
    oscillations
        The undamped poles of the surrogate, including unconverged Ritz values.
    has_too_many_undamped_modes
        Whether the model has more undamped modes than a surrogate resolves, or than a controller
        can have states.
    """

    def __init__(self, snapshot: Snapshot, gap: Gap, error: float | None = None) -> None:
        """Remove the spurious and the hidden poles that are not stable, and count the others.

        ``snapshot.findings`` is the result of the pole search on the full model, with which the
        surrogate's poles are compared. A growing pole that the search did not find is spurious
        unless its peak is well above ``error``, the surrogate's estimated H∞-gap. With no
        ``error``, none is spurious. Whether a mode is hidden is judged on ``whole``, the surrogate
        with its ports scaled by the weights of ``gap``. What remains is ``open_loop``, or ``part``
        with its bases. ``oscillations`` are its undamped poles, unconverged ones included, and
        ``disputed`` the multiple poles for which it and the search disagree on how many copies the
        ports see.
        """
        assert snapshot.findings is not None
        self.search = snapshot.findings
        self.known_poles = snapshot.known_poles()
        self.whole = gap.scaled(snapshot.schur)
        clusters = [c for c in snapshot.not_stable_poles() if not is_found_stable(c, self.search)]
        rate = snapshot.rounding.rate
        visible = without_spurious_poles(self.whole, clusters, self.search, error, rate)
        self.disputed = disputed_poles(visible, self.search)
        part, _, seen, hidden = with_marginal_states(snapshot.schur, visible, self.search)
        if not part.model.order:
            raise ModelError("the transfer function is constant: no input reaches an output")
        growing = [pole.value for pole in self.search.poles if pole.grows]
        self.missing_poles = np.array(
            [pole for pole in growing if lacks_growing_pole(snapshot.schur, pole)]
        )
        self.unstable = confirmed_by_search(
            snapshot.confirmed(poles_of_clusters(seen)), self.search
        )
        self.hidden = confirmed_by_search(
            snapshot.confirmed(poles_of_clusters(hidden)), self.search
        )
        self.undamped = int(np.count_nonzero(self.unstable.imag[self.unstable.real == 0]))
        self.part, self.open_loop = part, part.model
        self.integrators = int(np.count_nonzero(self.unstable == 0))
        pairs = [cluster for cluster in seen if cluster.value.imag and not cluster.value.real]
        self.oscillations = poles_of_clusters(pairs)
        has_unconverged = len(self.oscillations) > self.undamped
        self._undamped_pairs = [] if has_unconverged else pairs
        self.has_too_many_undamped_modes = self.undamped > MAX_SMALL_ORDER or (
            has_unconverged and (self.undamped > 0 or snapshot.has_too_many_undamped)
        )
        self.growing = int(np.count_nonzero(self.unstable.real > 0))

    @cached_property
    def open_loop_schur(self) -> SchurForm:
        """The Schur form of ``open_loop``, the surrogate without its spurious and hidden poles."""
        has_same_A = np.array_equal(self.open_loop.A, self.whole.model.A)
        return SchurForm(self.open_loop, (self.whole.T, self.whole.Z) if has_same_A else None)

    def search_notes(self) -> Iterator[Note]:
        """Yield a note for each way in which the unstable poles are uncertain or incomplete.

        The pole search may have left some undecided, may disagree with the surrogate on how many
        copies of a multiple pole the ports see, or may have found poles that the surrogate lacks.
        """
        yield from self.search.undecided_notes("the model")
        if self.disputed.size:
            yield Shortfall.UNCOUNTED_POLES.note(poles=format_poles(self.disputed))
        if self.missing_poles.size:
            yield Shortfall.POLES_LEFT_OUT.note(poles=format_poles(self.missing_poles))

    def hidden_notes(self) -> Iterator[Note]:
        """Yield a note that lists the hidden growing poles, if there are any.

        The user must be warned of them, since no controller can stabilize them.
        """
        growing = self.hidden[self.hidden.real > 0]
        if growing.size:
            yield Shortfall.HIDDEN_POLES.note(poles=format_poles(growing))
