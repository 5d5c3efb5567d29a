"""Several devices in one process. `test_examples` runs two processes."""

import json

import pytest

from tests.helpers import run_python

pytestmark = pytest.mark.slow

STEPS = ["simplex", "section", "l1", "entropy", "adam", "lagrangian", "lion"]


@pytest.fixture(scope="module")
def measured():
    return json.loads(run_python("-m", "tests.loops.on_devices"))


@pytest.mark.parametrize(
    "case",
    [
        "continued",
        "explicit",
        "fewer seeds than devices",
        "left on their devices",
        "epochs from own starts",
        "epochs of sharded rows",
    ],
)
def test_a_sweep_on_a_mesh_equals_that_on_one_device(measured, case):
    assert measured["sweeps"][case] <= 2e-6


def test_seeds_that_divide_evenly_stay_on_their_devices(measured):
    assert measured["sweeps"]["seeds on each device"] == [3, 3, 3, 3]


def test_a_sharded_run_resumes_bit_for_bit(measured):
    assert measured["resumed"] == [0, 0]


@pytest.mark.parametrize("name", STEPS)
def test_the_state_follows_the_sharding_of_the_params(measured, name):
    assert set(measured["steps"][name]["sharded"]) == {True}


@pytest.mark.parametrize("name", STEPS)
def test_a_threshold_needs_reductions_only(measured, name):
    assert measured["steps"][name]["collectives"] == ["all-reduce"]
    assert measured["steps"][name]["distance"] <= 2e-6
