import time
from contextlib import closing

import pytest

from cpod.admin import approve as approving
from cpod.admin.lifecycle import transitions
from cpod.admin.policies.apply import apply_policies
from cpod.catalog.policies import get_policy
from cpod.policy import PolicyFiles
from cpod.state import lifecycle
from cpod.stores.identity import DeploymentIdentity
from cpod_keystore.folder import FolderStore
from tests.support.admin import run_admin
from tests.support.operators import Team
from tests.support.vault import Vault


class Governed(Vault):
    """One policy, under two of three operators."""

    days_ahead = 0

    def start(self):
        self.key = self.add_policy("billing", customer="acme")
        self.sign_policy("billing")
        self.team = Team(self.home)

    def row(self, name="billing"):
        with self.catalog.read() as db:
            return get_policy(db, name)

    def held(self, key=None):
        return list(self.cluster.fragment_states(key or self.key).values()).count("held")

    def change(self, decide):
        return transitions.change(self.context, ["billing"], decide)[0]

    def schedule(self, wait=None):
        return self.change(lambda life, now: lifecycle.schedule_revocation(life, now, wait)).waiting

    def apply(self, extra="", name="billing", objects="{Billing__c: {fields: [SSN__c]}}"):
        text = f"policy: {name}\ncustomer: acme\n{extra}\nobjects: {objects}"
        return run_admin(self.home, apply_policies, PolicyFiles({"file": text}))

    def waiting(self):
        return run_admin(self.home, approving.list_pending_requests)

    def sign(self, pending, *names):
        request = pending.request
        for name in names:
            request = request.approved_by(name, self.team[name].signing_key)
        return run_admin(self.home, approving.add_approvals, request.subject, request.statement.approvals)

    def approve(self):
        (pending,) = self.waiting()
        return run_admin(self.home, approving.carry_out, self.sign(pending, "ann", "bob"))


@pytest.fixture
def vault(tmp_path, monkeypatch):
    def connect(_, store_id):
        folder = tmp_path / "home" / "fragments" / store_id
        return FolderStore(folder, clock=lambda: time.time() + made.days_ahead * 86400)

    with closing(Governed(tmp_path / "home")) as made:
        monkeypatch.setattr(DeploymentIdentity, "connect", connect)
        made.start()
        yield made
