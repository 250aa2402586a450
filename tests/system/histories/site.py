"""The deployment that a cohort of histories shares, as its administrator uses it."""

import os
from contextlib import contextmanager
from typing import NamedTuple

import cpod
from cpod.errors import Incomplete
from cpod.home import Home
from cpod.org.logins import Login
from tests.support.stack import deployed
from tests.system.histories.records import POLICY, policy_text

_SETTINGS = {"lease_seconds": 1, "settle_seconds": 0.3, "upkeep_seconds": 0}


class Outcome(NamedTuple):
    """What `erase` says."""

    exit_code: int
    refusal: str | None
    covered: set[str]
    sharers: dict[str, str]
    unsettled: set[str]
    unknown: set[str]
    left_open: set[str]  # The records that it gives as its reason for exiting with 1.


class Site:
    def __init__(self, stack):
        self.stack, self.home = stack, Home.open(stack.home)

    def erase(self, object_name, records, *, person=None, copies=None, has_login=True):
        login = has_login and Login(token=self.stack.sandbox.token)
        with cpod.Deployment.open(self.home) as deployment:
            try:
                code, result = (
                    0,
                    deployment.erase(object_name, records, person=person, copies=copies, login=login),
                )
            except Incomplete as error:
                code, result = 1, error.result
        findings = result.findings
        unsettled = {record for record, each in findings.items() if each.unsettled}
        clear = {record for record, each in findings.items() if each.clear_fields or each.clear_history}
        return Outcome(
            code,
            result.refusal,
            set(findings),
            result.copies,
            unsettled,
            set(result.unknown),
            {*unsettled, *clear, *result.unknown},
        )

    def rotate(self):
        with cpod.Deployment.open(self.home) as deployment:
            deployment.rotate(POLICY)

    def run(self, *arguments):
        """Runs a command with a login. Exit code 1 is no failure, since scans find clear values."""
        env = os.environ | {"CPOD_SF_ACCESS_TOKEN": self.stack.sandbox.token}
        done = self.stack.cpod(*arguments, check=False, env=env)
        assert done.returncode in (0, 1) and "Traceback" not in done.stderr, done.stdout + done.stderr

    def back_up(self):
        with cpod.Deployment.open(self.home) as deployment:
            return deployment.backup()

    def restore(self, file, *, is_catalog_lost=False):
        """Only a restore over the catalog is forced, since no other may find a loss."""
        self.stack.stop()
        if is_catalog_lost:
            for each in self.home.path.glob("catalog.db*"):
                each.unlink()
        self.stack.cpod("restore", file, "--yes", *([] if is_catalog_lost else ["--force"]))
        self.stack.start()


@contextmanager
def built(folder):
    # The adversary reads the catalog's file, so it is SQLite whatever the other tests use.
    with deployed(folder, policy_text(), catalog=f"sqlite:///{folder}/home/catalog.db", **_SETTINGS) as stack:
        yield Site(stack)
