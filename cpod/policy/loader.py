"""Reads policies from the text of YAML files, with errors that give the file and line."""

from collections.abc import Mapping
from datetime import UTC, datetime

from cpod.errors import CpodError
from cpod.files import yamlfile
from cpod.policy.model import Policy
from cpod.policy.policy_set import Conflict, PolicySet
from cpod.policy.times import contract_end, format_utc


class PolicyFiles:
    """The policies in a set of YAML files, each valid and none in conflict with another.

    `texts` maps each file's name to its text. Raises one CpodError that reports every file with a mistake.
    """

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
            # This check is not in the model, which must still load a stored policy after it has expired.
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
        """The conflict as an error that gives the file and line of each rule that is in these files."""
        *others, location = (
            self.locate(rule.policy, "objects", rule.object, "fields", rule.field)
            for rule in conflict.rules
            if rule.policy.lower() in self._documents
        )
        return CpodError(f"{location}: {conflict}" + "".join(f" See also {other}." for other in others))


def parse_policies(text: str, source: str = "<policy>") -> list[Policy]:
    """The policies in the text of one YAML file. `source` is the file name that errors give."""
    return PolicyFiles({source: text}).policies
