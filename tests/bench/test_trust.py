"""A slice of the trust benchmark. A failure names the draw, for ``bench trust --replay``."""

from itertools import cycle, product

import pytest

from bench.trust.coupled import FAMILIES as COUPLED
from bench.trust.families import FAMILIES
from bench.trust.report import described, judge


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "seed"),
    [
        *zip(FAMILIES, cycle([2, 0])),
        *product(COUPLED, [1]),
        ("loops", 1),
        ("ranges", 1),
        ("resonators", 218),
        ("samples", 230),
    ],
)
def test_no_claim_is_false(family, seed):
    rows = judge((family, seed))
    assert [described(row) for row in rows if row["outcome"] == "false"] == []
    undecided = [described(row) for row in rows if row["outcome"] == "undecided"]
    assert rows
    assert len(undecided) <= len(rows) / 5, undecided


@pytest.mark.slow
def test_a_hundred_unstable_poles_may_be_undecided_but_nothing_is_false():
    rows = judge(("chemistry", 200))
    assert [described(row) for row in rows if row["outcome"] == "false"] == []
    assert all(row["outcome"] == "right" for row in rows if row["claim"] == "check_loop")


@pytest.mark.slow
@pytest.mark.parametrize("draw", [("convection", 219), ("plates", 221), ("buckling", 210)])
def test_loops_with_a_pole_near_zero_are_decided(draw):
    loops = [row for row in judge(draw) if row["claim"] == "check_loop"]
    assert [described(row) for row in loops if row["outcome"] != "right"] == []


@pytest.mark.slow
def test_a_distant_shift_leaves_the_poles_of_a_short_delay_to_a_nearer_one():
    assert [described(row) for row in judge(("flows", 212)) if row["outcome"] != "right"] == []


@pytest.mark.slow
def test_the_gap_range_holds_an_error_far_above_every_shift():
    rows = [row for row in judge(("reactor_kinetics", 409)) if row["claim"] == "gap_range"]
    assert [row["outcome"] for row in rows] == ["right", "right"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("draw", "claim"),
    [(("floating_rotor", 402), "response"), (("thermoelastic_beam", 406), "error")],
    ids=["response", "error"],
)
def test_the_rounding_error_of_a_surrogate_with_all_the_states_is_counted(draw, claim):
    outcomes = {row["outcome"] for row in judge(draw) if row["claim"] == claim}
    assert "right" in outcomes
    assert "false" not in outcomes
