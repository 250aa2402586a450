import time
from contextlib import closing

import pytest

from cpod.admin import approve
from cpod.admin.lifecycle.transitions import (
    schedule_revocations,
)
from cpod.admin.policies.apply import apply_policies
from cpod.catalog.policies import get_policy
from cpod.policy import PolicyFiles
from cpod.stores.cluster import FragmentState
from cpod.stores.identity import DeploymentIdentity
from cpod_keystore.folder import FolderStore
from tests.support.admin import run_admin
from tests.support.operators import Team
from tests.support.vault import Vault


class VaultWithOperators(Vault):
    """A home with one policy and three operators, of whom two must approve."""

    days_ahead = 0  # By how much the stores' clocks are ahead.

    def start(self):
        self.key = self.add_policy("billing", customer="acme")
        self.sign_policy("billing")
        self.team = Team(self.home)

    def row(self, name="billing"):
        with self.catalog.read() as db:
            return get_policy(db, name)

    def fragments_left(self, key=None):
        return list(self.cluster.fragment_states(key or self.key).values()).count(FragmentState.PRESENT)

    def change(self, command, *arguments):
        return command(self.context, ["billing"], *arguments)[0]

    def schedule(self, wait=None):
        return self.change(schedule_revocations, wait).waiting

    def apply(self, extra="", name="billing", objects="{Billing__c: {fields: [SSN__c]}}"):
        text = f"policy: {name}\ncustomer: acme\n{extra}\nobjects: {objects}"
        return run_admin(self.home, apply_policies, PolicyFiles({"file": text}))

    def waiting(self):
        return run_admin(self.home, approve.list_pending_requests)

    def sign(self, pending, *names):
        request = pending.request
        for name in names:
            request = request.approved_by(name, self.team[name].signing_key)
        return run_admin(self.home, approve.add_approvals, request.subject, request.statement.approvals)

    def approve(self):
        """Has two operators sign the one open request, and carries it out."""
        (pending,) = self.waiting()
        return run_admin(self.home, approve.carry_out, self.sign(pending, "ann", "bob"))


@pytest.fixture
def vault(tmp_path, monkeypatch):
    def connect(_, store_id):
        folder = tmp_path / "home" / "fragments" / store_id
        return FolderStore(folder, clock=lambda: time.time() + made.days_ahead * 86400)

    with closing(VaultWithOperators(tmp_path / "home")) as made:
        monkeypatch.setattr(DeploymentIdentity, "connect", connect)
        made.start()
        yield made
