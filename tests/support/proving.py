"""Making a real home's proofs, and signing them again as its operator could."""

from cpod.admin.proofs import build
from cpod.proof.limits import limits_of
from cpod.proof.verifier import Questions, verify
from cpod.stores.identity import DeploymentIdentity
from tests.support.admin import run_admin


def prove(home, name="p", **options):
    proof = run_admin(home, build.build_proof, name, **options)
    assert failures(home, proof) == {}
    return proof


def failures(home, proof, **questions):
    """The problem of each check that fails, by the check's name."""
    checks = verify(proof.to_json(), build.export_trust(home), Questions(**questions)).checks
    return {check.name: check.problem for check in checks if check.problem}


def signed_again(home, proof, **changes):
    proof = proof.model_copy(update=changes)
    return DeploymentIdentity(home.path).sign(proof.model_copy(update={"limits": limits_of(proof)}))
