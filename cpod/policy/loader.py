"""Policies from the text of YAML files."""

from collections.abc import Mapping
from datetime import UTC, datetime

from cpod.errors import CpodError
from cpod.files import yamlfile
from cpod.policy.model import Policy
from cpod.policy.policy_set import Conflict, PolicySet
from cpod.policy.times import contract_end, format_utc


class PolicyFiles:
    """The policies in some files, given as name and text, each valid and none in conflict with another."""

    def __init__(self, texts: Mapping[str, str]) -> None:
        self.policies: list[Policy] = []
        self._documents: dict[str, yamlfile.YamlDocument] = {}
        errors = []
        for source, text in texts.items():
            try:
                self._add(source, text)
            except CpodError as error:
                errors.append(str(error))
        if errors:
            raise CpodError("\n".join(errors))
        try:
            PolicySet(self.policies)
        except Conflict as conflict:
            raise self.explain(conflict) from None

    def _add(self, source: str, text: str) -> None:
        documents = yamlfile.parse(text, source)
        if not documents:
            raise CpodError(f"{source}:1: the file holds no policy.")
        for document in documents:
            policy = document.read(Policy)
            # Not in the model, which must still read a stored policy after its end.
            if policy.expires and contract_end(policy.expires) <= (now := datetime.now(UTC)):
                raise CpodError(
                    f"{document.locate('expires')}: expires: {policy.expires} is in the past; it is now "
                    f"{format_utc(now)}. Give a later date, or end the policy with `cpod revoke`."
                )
            if first := self._documents.get(policy.name.lower()):
                here, there = document.locate("policy"), first.locate("policy")
                raise CpodError(f"{here}: the name {policy.name} is also used at {there}.")
            self._documents[policy.name.lower()] = document
            self.policies.append(policy)

    def locate(self, policy_name: str, *path: str) -> str:
        """`file:line` of a part of one of these policies."""
        return self._documents[policy_name.lower()].locate(*path)

    def explain(self, conflict: Conflict) -> CpodError:
        """The conflict, with the places of those of its rules that are in these files."""
        *others, place = (
            self.locate(rule.policy, "objects", rule.object, "fields", rule.field)
            for rule in conflict.rules
            if rule.policy.lower() in self._documents
        )
        return CpodError(f"{place}: {conflict}" + "".join(f" See also {other}." for other in others))


def parse_policies(text: str, source: str = "<policy>") -> list[Policy]:
    return PolicyFiles({source: text}).policies
