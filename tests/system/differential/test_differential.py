"""Random requests get the same answers through cpod as without it. CPOD_SEEDS=100 tries more seeds."""

import os
from random import Random

import pytest

from cpod.sandbox import Sandbox
from tests.support.stack import Stack, deployed
from tests.system.differential.steps import PLANTED, POLICY, Steps
from tests.system.differential.twins import Side, Twins

STEPS = 60


@pytest.fixture(scope="module")
def stacks(tmp_path_factory):
    folder, plain = tmp_path_factory.mktemp("differential"), Sandbox(record=True)
    with deployed(folder, POLICY) as proxied, plain.running() as url:
        direct = Stack(folder / "none", plain, url)
        with direct.session:
            yield proxied, direct


@pytest.fixture
def twins(stacks):
    proxied, direct = stacks
    empty = [stack.sandbox.backup() for stack in stacks]
    yield Twins(
        Side(proxied.sandbox, proxied.call),
        Side(direct.sandbox, lambda *request, **options: direct.call(*request, direct=True, **options)),
    )
    for stack, snapshot in zip(stacks, empty, strict=True):
        stack.sandbox.restore(snapshot)
        stack.sandbox.requests.clear()


@pytest.mark.parametrize("seed", range(int(os.environ.get("CPOD_SEEDS", "3"))))
def test_cpod_changes_no_answer_and_sends_no_value(stacks, twins, seed):
    steps = Steps(Random(seed), twins)
    for _ in range(STEPS):
        steps.take()
    proxied, direct = stacks
    assert twins.outcomes["succeeded"] > STEPS / 3
    assert direct.places_holding(PLANTED) != []
    assert proxied.places_holding(PLANTED) == []
