"""The job of ``frequency_response``: refine a surrogate until it is accurate at each frequency.

The error at a frequency is estimated by the change that the last round made there. The surrogate
also gets every lightly damped mode in the range, since a weak but narrow peak can escape any round.
Residuals in the full model then test it at some of the frequencies. Those that it does not serve
are left to true solves. This method is our own.
"""

import math
from dataclasses import replace
from functools import lru_cache

import numpy as np

from largegap.dense.precision import EPS
from largegap.dense.scaling import reciprocal
from largegap.dense.statespace import SchurForm
from largegap.dense.weighted_error import H2AndHinfNorms, WeightedError
from largegap.model.system import space_of
from largegap.solvers.interface import Array
from largegap.solvers.tall.blocks import COLUMNS_PER_BATCH, index_ranges
from largegap.surrogate.demands import Demand, FullModelTest, all_inputs
from largegap.surrogate.error_effect import FIRST_STAGE_ORDER, next_stage
from largegap.surrogate.prepared import Call
from largegap.surrogate.refinement import MAX_SURROGATE_ORDER, Refinement
from largegap.surrogate.snapshot import Snapshot

# True solves at this many frequencies cost no more than a surrogate, or than one more stage of it.
HANDFUL = 8
# With more inputs than this, a surrogate would reach its largest order in too few block steps.
MOST_INPUTS = MAX_SURROGATE_ORDER // 40
# An entry of G is measured against itself, but against no less than this fraction of the largest
# entry in its row or in its column, whichever is smaller.
_SMALL_ENTRY = 1e-3
# The surrogate's rounding error in an entry ``c x`` is taken as this multiple of ``ε ‖c‖ ‖x‖``.
_ROUNDING_FACTOR = 10.0
# The number of frequencies at which the surrogate is tested on the full model.
_TEST_POINTS = 12
# Lightly damped modes up to this multiple of the highest frequency can have a peak in the range.
_RESONANCE_RANGE = 1.1
# A stage that ends at the order k takes about as long as true solves at ``k³ / (this × n)``
# frequencies, for n states. It is empirical, from the wake.
_SOLVE_COST = 2000.0


class SweepJob:
    """The job that evaluates a surrogate at rising ``frequencies``, to the tolerance ``rtol``."""

    def __init__(self, call: Call, frequencies: Array, rtol: float) -> None:
        """Set up the frequency response of a call's model, at rising, distinct ``frequencies``.

        A frequency is served if the surrogate meets the relative error ``rtol`` there. The job
        refines a surrogate to serve as many as it can, which saves a factorization of the full
        model at each.
        """
        self._call, self._frequencies, self._rtol = call, frequencies, rtol
        system = call.system
        inputs, outputs = (reciprocal(space_of(system).norms(X)) for X in (system.B, system.C.T))
        # These take G to ports of unit length, on which its entries can be compared.
        self._input_scales, self._entry_scales = inputs, np.outer(outputs, inputs)
        self._values = lru_cache(4)(self._values_and_tolerances)
        self._measure = self._weighted_error  # One object, so that its history is kept.
        # These frequencies have been given up, and so get true solves.
        self._is_given_up = np.zeros(len(frequencies), bool)

    def run(self) -> tuple[Array, Array]:
        """Return the surrogate's G at each frequency, and a mask of those where it is accurate.

        The surrogate is refined first. If it does not pass the test by residuals in the full model,
        the mask is all false. The caller solves with the full model at the other frequencies.
        """
        refinement = Refinement(self._call.open(), "response")
        outcome = refinement.run(self._evaluate)
        values, is_served = outcome.answer
        has_passed = outcome.tested_error is not None and outcome.tested_error <= 1
        return values, is_served & has_passed

    def _values_and_tolerances(self, schur: SchurForm) -> tuple[Array, Array, Array]:
        """Return a surrogate's G, the error that each entry may have, and where that is attainable.

        All are given at the frequencies of the requested response. The tolerance is ``rtol`` of the
        entry, with a floor for entries far below the others in their row and column.
        ``_entry_scales`` makes entries comparable, by scaling the ports to unit length. A tolerance
        is not attainable where rounding error would exceed it, as at a pole or where G has died
        out.
        """
        parts = [
            (schur.C @ states, np.sqrt(np.vecdot(states.mT, states.mT).real))
            for states in schur.states(1j * self._frequencies)
        ]
        response, state_norms = map(np.concatenate, zip(*parts, strict=True))
        G = response + schur.model.D
        sizes = abs(G) * self._entry_scales
        largest = np.minimum(sizes.max(axis=1, keepdims=True), sizes.max(axis=2, keepdims=True))
        tolerances = self._rtol * np.maximum(sizes, _SMALL_ENTRY * largest) / self._entry_scales
        terms = np.linalg.norm(schur.C, axis=1)[:, None] * state_norms[:, None]
        distances = abs(1j * self._frequencies[:, None] - schur.poles).min(axis=1)
        is_attainable = (tolerances > _ROUNDING_FACTOR * EPS * terms).all(axis=(1, 2))
        is_attainable &= self._rtol * distances > EPS * self._frequencies
        is_attainable &= distances > _ROUNDING_FACTOR * EPS * abs(schur.poles).max()
        return G, tolerances + np.finfo(float).tiny ** 0.5, is_attainable

    def _errors(self, new: SchurForm, old: SchurForm) -> Array:
        """Return the largest change of an entry of G at each frequency, in tolerances.

        The change from the ``old`` surrogate to the ``new`` one estimates the error of a frequency
        response. ``_values`` gives a surrogate's G and the error that each entry may have.
        """
        G, tolerances, _ = self._values(new)
        return np.asarray((abs(G - self._values(old)[0]) / tolerances).max(axis=(1, 2)))

    def _weighted_error(self, new: SchurForm, old: SchurForm) -> WeightedError:
        """Return the change at each frequency that the surrogate should serve, in tolerances.

        This is the measure in which the surrogate for a frequency response is refined. The change
        is that from ``old`` to ``new``. It counts where rounding allows the tolerance, and the
        frequency has not been given up to a solve with the full model. The error is the largest
        change, but for a few that are cheaper to solve for.
        """
        is_wanted = self._values(new)[2] & ~self._is_given_up
        errors = np.where(is_wanted, self._errors(new, old), 0) + EPS
        error = float(np.sort(errors)[-1 - HANDFUL // 4])
        size = 1 / self._rtol
        # A shift cannot aim at the frequency 0, and the next one is as good.
        frequencies = np.maximum(self._frequencies, self._frequencies[1] / 2)
        return WeightedError(
            frequencies, errors, error=H2AndHinfNorms(error, error), norm=H2AndHinfNorms(size, size)
        )

    def _evaluate(self, snapshot: Snapshot) -> Demand[tuple[Array, Array]]:
        """Return the snapshot's G and where it is accurate, with a demand to serve the rest too.

        A frequency of the requested response is served if the last round changed G there by less
        than the tolerance. Nothing more is demanded once solves with the full model at the rest
        would be cheaper than another stage. If more than a handful are served, the surrogate must
        also include the lightly damped modes up to the highest, and pass a test on the full model.
        """
        G, tolerances, is_attainable = self._values(snapshot.schur)
        errors = self._errors(snapshot.schur, snapshot.last_round.before)
        if snapshot.is_exact and is_attainable.any():
            errors[is_attainable] = self._rounding_errors(snapshot, is_attainable)
        is_served = is_attainable & (errors <= 1)
        unserved = np.count_nonzero(is_attainable & ~is_served)
        order_limit = max(FIRST_STAGE_ORDER, next_stage(snapshot.order))
        if order_limit**3 > _SOLVE_COST * snapshot.model.dynamics.space.size * unserved:
            self._is_given_up |= ~is_served
            order_limit = 0
        tolerance = H2AndHinfNorms(math.inf, 1.0)
        demand = Demand((G, is_served), self._measure, tolerance, order_limit, is_pointwise=True)
        if np.count_nonzero(is_served) <= HANDFUL:
            return demand
        highest = _RESONANCE_RANGE * self._frequencies[is_served].max()
        return replace(
            demand,
            resonances_up_to=lambda: highest,
            test=self._test(G, tolerances, np.flatnonzero(is_served), errors),
        )

    def _rounding_errors(self, snapshot: Snapshot, chosen: Array) -> Array:
        """Return the error of an exact surrogate at the ``chosen`` frequencies, in tolerances.

        Such a surrogate has all the states, so there is no further round to reveal its rounding
        error. But the model is then small, and each entry can be checked by its residual.
        """
        G, tolerances, _ = self._values(snapshot.schur)
        points = 1j * self._frequencies[chosen]
        inputs = all_inputs(points, G.shape[2])
        batches = index_ranges(len(points), COLUMNS_PER_BATCH)
        true = np.concatenate([snapshot.true_response(points[j], inputs[j])[0] for j in batches])
        errors = abs(true - G[chosen]) / tolerances[chosen]
        return np.asarray(errors.max(axis=(1, 2)))

    def _test(self, G: Array, tolerances: Array, served: Array, errors: Array) -> FullModelTest:
        """Return a test of G on the full model, at some of the ``served`` frequencies.

        ``served`` has the indices at which the surrogate's response G seems to meet its
        ``tolerances``, by the estimated ``errors``. The test guards against a wrong estimate. Its
        frequencies are the two ends, and that of the largest estimated error in each of some equal
        parts. Each takes one combination of the inputs, with random signs.
        """
        parts = np.array_split(served, min(len(served), _TEST_POINTS - 2))
        chosen = np.unique(
            [served[0], served[-1], *(part[errors[part].argmax()] for part in parts)]
        )
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(chosen), G.shape[2], 1))
        inputs = signs * self._input_scales[:, None]
        allowed = np.sqrt(tolerances[chosen] ** 2 @ inputs**2)

        def excess(true: Array, violation: float) -> Array:
            """Return the largest error of an output at each tested frequency, in tolerances.

            ``true`` is the full model's response to the test ``inputs``, and G is the surrogate's
            frequency response. ``violation``, the residual of ``J x = 0``, plays no part here.
            """
            return np.asarray((abs(true - G[chosen] @ inputs) / allowed).max(axis=(1, 2)))

        points = 1j * self._frequencies[chosen]
        return FullModelTest(points, inputs, excess, tolerance=1.0, rounding=math.inf)
