"""Having the stores look again, and sign over an auditor's nonce that a key is still gone."""

from dataclasses import dataclass

from cpod.admin.context import AdminContext
from cpod.admin.proofs.build import destroyed_generations
from cpod.catalog.policies import get_policy
from cpod.proof.formats import Answer
from cpod.stores.quorum import StoreAnswers
from cpod_keystore.protocol.formats import Attestation, Manifest


@dataclass(frozen=True, slots=True)
class ChallengeResult:
    manifest: Manifest
    answers: StoreAnswers[Attestation]

    @property
    def gone(self) -> list[str]:
        return sorted(store for store, said in self.answers.results.items() if said.holding == "destroyed")

    @property
    def others(self) -> dict[str, str]:
        """What the remaining stores said, or why they said nothing."""
        said = {store: f"its fragment is {each.holding}" for store, each in self.answers.results.items()}
        return {
            store: why
            for store, why in sorted((said | self.answers.failures).items())
            if store not in self.gone
        }

    @property
    def is_confirmed(self) -> bool:
        return len(self.gone) >= self.manifest.receipts_needed


def challenge_stores(
    context: AdminContext, policy_name: str, nonce: str
) -> tuple[Answer, list[ChallengeResult]]:
    """The answer holds whatever the stores signed, welcome or not."""
    with context.catalog.read() as db:
        policy = get_policy(db, policy_name)
        manifests, _ = destroyed_generations(db, context.cluster, policy)
    findings = [
        ChallengeResult(manifest, context.cluster.challenge(manifest, nonce)) for manifest in manifests
    ]
    attestations = tuple(said for each in findings for _, said in sorted(each.answers.results.items()))
    return Answer(policy_id=policy.id, attestations=attestations), findings
