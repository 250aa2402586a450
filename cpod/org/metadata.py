"""What an org says about its own objects and rules, as the logged-in user sees them. Reads no record."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Any

from cpod.errors import CpodError
from cpod.ids import short_id
from cpod.org.session import Org, OrgError, checked_name
from cpod.salesforce.schema import ObjectSchema

Json = dict[str, Any]
_MAX_PAGES = 50


@dataclass(frozen=True, slots=True)
class FieldDefinition:
    """What Setup knows of a field, and `describe` does not."""

    is_tracked: bool
    compliance: tuple[str, ...]
    sensitivity: str | None


class OrgMetadata:
    """Asks once for each description. Names ignore case."""

    def __init__(self, org: Org) -> None:
        self._org = org
        self.objects: dict[str, Json] = {
            each["name"].lower(): each for each in org.get("sobjects")["sobjects"]
        }
        self._describes: dict[str, Json] = {}
        self._schemas: dict[str, ObjectSchema] = {}

    def describe(self, object_name: str) -> Json:
        key = object_name.lower()
        if key not in self._describes:
            self._describes[key] = self._org.get(f"sobjects/{self._name(key)}/describe")
        return self._describes[key]

    def get(self, object_name: str) -> ObjectSchema | None:
        key = object_name.lower()
        if key in self.objects and key not in self._schemas:
            self._schemas[key] = ObjectSchema.from_describe(self.describe(key))
        return self._schemas.get(key)

    def definitions(self, object_name: str) -> dict[str, FieldDefinition]:
        """By lower-case field name. The parts of an address have the definition of the whole."""
        columns = "QualifiedApiName, IsFieldHistoryTracked, ComplianceGroup, SecurityClassification"
        found = {
            row["QualifiedApiName"].lower(): FieldDefinition(
                bool(row["IsFieldHistoryTracked"]),
                tuple(filter(None, (row["ComplianceGroup"] or "").split(";"))),
                row["SecurityClassification"],
            )
            for row in self._tooling(columns, "FieldDefinition", self._of(object_name))
        }
        for field in self.describe(object_name)["fields"]:
            if whole := found.get((field.get("compoundFieldName") or "").lower()):
                own = found.get(name := field["name"].lower(), whole)
                found[name] = FieldDefinition(
                    own.is_tracked or whole.is_tracked,
                    own.compliance or whole.compliance,
                    own.sensitivity or whole.sensitivity,
                )
        return found

    def validation_rules(self, object_name: str) -> Iterator[tuple[str, str | None]]:
        """Each active rule's name and formula. A managed package may withhold the formula."""
        for rule in self._tooling("Id, ValidationName, Active", "ValidationRule", self._of(object_name)):
            if not rule["Active"]:
                continue
            # Salesforce gives Metadata for one row at a time.
            where = f"Id = '{rule['Id']}'"
            rows = list(self._tooling("Metadata", "ValidationRule", where)) if short_id(rule["Id"]) else []
            details = (rows[0]["Metadata"] if rows else None) or {}
            yield rule["ValidationName"], details.get("errorConditionFormula")

    def duplicate_rules(self, object_name: str) -> list[str]:
        """The names of the active ones."""
        where = f"SobjectType = '{self._name(object_name)}' AND IsActive = true"
        return [row["DeveloperName"] for row in self._query("DeveloperName", "DuplicateRule", where)]

    def matched_fields(self, object_name: str) -> list[str]:
        """The fields that active matching rules compare."""
        where = f"MatchingRule.SobjectType = '{self._name(object_name)}'"
        where += " AND MatchingRule.RuleStatus = 'Active'"
        return [row["Field"] for row in self._query("Field", "MatchingRuleItem", where)]

    def lead_mappings(self) -> list[tuple[str, str, str]]:
        """Each mapped custom field of Lead, with the object and field that conversion copies it to."""
        return [
            (pair["inputField"], mapping["outputObject"], pair["outputField"])
            for row in self._tooling("Id, Metadata", "LeadConvertSettings")
            for mapping in row["Metadata"].get("objectMapping") or ()
            for pair in mapping.get("mappingFields") or ()
        ]

    def sees_all_records(self) -> bool:
        rows = self._query("PermissionsViewAllData", "UserPermissionAccess")
        return [row["PermissionsViewAllData"] for row in rows] == [True]

    def _name(self, object_name: str) -> str:
        return checked_name(self.objects[object_name.lower()]["name"])

    def _of(self, object_name: str) -> str:
        return f"EntityDefinition.QualifiedApiName = '{self._name(object_name)}'"

    def _query(self, columns: str, source: str, where: str = "") -> Iterator[Json]:
        return self._org.query(_select(columns, source, where))

    def _tooling(self, columns: str, source: str, where: str = "") -> Iterator[Json]:
        try:
            page = self._org.get("tooling/query", q=_select(columns, source, where))
        except OrgError as error:
            raise CpodError(f"{error} Reading {source} takes View Setup and Configuration.") from None
        for _ in range(_MAX_PAGES):
            yield from page["records"]
            if page["done"]:
                return
            page = self._org.get(f"tooling/query/{page['nextRecordsUrl'].rpartition('/')[2]}")
        raise CpodError(f"Salesforce's list of {source} runs past {_MAX_PAGES} pages.")


def did_you_mean(name: str, known: Iterable[str]) -> str:
    spellings = {each.lower(): each for each in known}
    close = get_close_matches(name.lower(), spellings, 1, 0.75)
    return f" Did you mean {spellings[close[0]]}?" if close else ""


def _select(columns: str, source: str, where: str) -> str:
    return f"SELECT {columns} FROM {source}" + (f" WHERE {where}" if where else "")  # noqa: S608
