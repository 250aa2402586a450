"""Any order of writes, rotations, erasures, crashes, restores and a revocation loses and revives nothing."""

import tempfile
from contextlib import ExitStack, suppress
from pathlib import Path

import pytest
from hypothesis import HealthCheck, Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

from cpod.admin.erasure import erase as erasure
from cpod.admin.lifecycle import revocation
from cpod.catalog.policies import get_policy
from cpod.errors import Refusal, Unavailable
from tests.support.admin import run_admin
from tests.support.erasure import Crash, World, crashing_at, quick_keys, record

NUMBERS = st.integers(0, 3)
while_live = precondition(lambda self: not self.is_revoked)


class Deployment(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.cleanup = ExitStack()
        self.cleanup.enter_context(quick_keys())
        self.world = World(Path(self.cleanup.enter_context(tempfile.TemporaryDirectory())))
        self.expected = {}
        self.erased, self.destroyed = set(), set()  # Values that were erased; those whose rotation is over.
        self.restorable = []  # Copies of the catalog that have every write and erasure.
        self.is_revoked = False

    def teardown(self):
        self.cleanup.close()

    @initialize()
    def start(self):
        for number in range(4):
            self.write(number)

    @rule(number=NUMBERS)
    def write(self, number):
        values = {record(number): f"value {len(self.world.history)}"}
        if self.is_revoked:
            with pytest.raises(Refusal):
                self.world.write(values)
            return
        self.world.write(values)
        self.expected |= values
        self.restorable = []

    @while_live
    @rule(number=NUMBERS)
    def erase(self, number):
        self.world.erase(number)
        self.expected[record(number)] = None
        self.erased |= {text for owner, text in self.world.history.values() if owner == record(number)}
        self.restorable = []

    @while_live
    @rule()
    def rotate(self):
        assert self.world.rotate().error is None
        assert not self.world.ask(erasure.is_due)
        self.destroyed |= self.erased

    @while_live
    @rule(step=st.integers(0, 18))
    def crash_while_rotating(self, step):
        with suppress(Crash), crashing_at(step):
            self.world.rotate()

    @precondition(lambda self: self.world.copies)
    @rule(data=st.data())
    def restore(self, data):
        """A copy either works or is an outage. After an outage, the catalog that it replaced is put back."""
        copies = self.restorable if self.restorable and not self.is_revoked else self.world.copies
        chosen, replaced = data.draw(st.sampled_from(copies)), self.world.copy_catalog()
        self.world.put_back(chosen)
        with suppress(Unavailable):
            values = self.world.read()
            assert not self.destroyed & set(values.values())
            assert all(
                values[key] is not None
                for key, text in self.expected.items()
                if text and chosen in self.restorable
            )
            if chosen in self.restorable and not self.is_revoked:
                self.restorable = [chosen]
                return
        self.world.put_back(replaced)

    @precondition(lambda self: self.destroyed and not self.is_revoked)
    @rule()
    def revoke(self):
        run_admin(self.world.home, revocation.revoke, ["p"])
        assert self.world.ask(get_policy, "p").state == "destroyed"
        self.is_revoked = True
        self.expected = dict.fromkeys(self.expected)
        self.destroyed = {text for _, text in self.world.history.values()}

    @invariant()
    def nothing_is_lost_and_deleted_means_deleted(self):
        assert self.world.read() == self.expected
        recovered, confirmed = self.world.attack(self.destroyed)
        self.restorable.append(self.world.copies[-1])
        assert not self.destroyed & {text for _, text in recovered}
        assert not any(confirmed.values())
        assert {pair for pair in self.expected.items() if pair[1]} <= recovered


pytestmark = pytest.mark.timeout(600)
TestDeployment = Deployment.TestCase
TestDeployment.settings = settings(
    max_examples=4,
    stateful_step_count=12,
    deadline=None,
    derandomize=True,
    phases=[Phase.generate],
    suppress_health_check=list(HealthCheck),
)
