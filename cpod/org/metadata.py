"""What an org says about its own objects and rules, as the logged-in user sees them. Reads no record."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Any

from cpod.errors import CpodError
from cpod.ids import short_id
from cpod.org.records import query_permission
from cpod.org.session import Org, OrgError, checked_name
from cpod.salesforce.schema import ObjectSchema

Json = dict[str, Any]
_MAX_PAGES = 50


@dataclass(frozen=True, slots=True)
class FieldDefinition:
    """What the Tooling API knows about a field and `describe` does not."""

    is_tracked: bool
    compliance: tuple[str, ...]
    sensitivity: str | None


class OrgMetadata:
    """An org's objects, fields and rules, as `cpod doctor` and `cpod policy suggest` need them.

    Each object's describe is fetched once and cached. Object names ignore case. `objects` has the org's list
    of objects, by lower-case name.
    """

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
            self._describes[key] = self._org.get(f"sobjects/{self._api_name(key)}/describe")
        return self._describes[key]

    def get(self, object_name: str) -> ObjectSchema | None:
        """Returns the object's schema, or None if the org shows this user no such object."""
        key = object_name.lower()
        if key in self.objects and key not in self._schemas:
            self._schemas[key] = ObjectSchema.from_describe(self.describe(key))
        return self._schemas.get(key)

    def definitions(self, object_name: str) -> dict[str, FieldDefinition]:
        """Returns the definitions of the object's fields, by lower-case field name.

        A part of a compound field, such as the street of an address, inherits the compound's settings.
        """
        columns = "QualifiedApiName, IsFieldHistoryTracked, ComplianceGroup, SecurityClassification"
        found = {
            row["QualifiedApiName"].lower(): FieldDefinition(
                bool(row["IsFieldHistoryTracked"]),
                tuple(filter(None, (row["ComplianceGroup"] or "").split(";"))),
                row["SecurityClassification"],
            )
            for row in self._tooling_query(columns, "FieldDefinition", self._entity_filter(object_name))
        }
        for field in self.describe(object_name)["fields"]:
            if compound := found.get((field.get("compoundFieldName") or "").lower()):
                own = found.get(name := field["name"].lower(), compound)
                found[name] = FieldDefinition(
                    own.is_tracked or compound.is_tracked,
                    own.compliance or compound.compliance,
                    own.sensitivity or compound.sensitivity,
                )
        return found

    def validation_rules(self, object_name: str) -> Iterator[tuple[str, str | None]]:
        """Yields each active rule's name and formula, or None where a package withholds the formula."""
        for rule in self._tooling_query(
            "Id, ValidationName, Active", "ValidationRule", self._entity_filter(object_name)
        ):
            if not rule["Active"]:
                continue
            # Salesforce gives Metadata for one row at a time.
            where = f"Id = '{rule['Id']}'"
            rows = (
                list(self._tooling_query("Metadata", "ValidationRule", where)) if short_id(rule["Id"]) else []
            )
            details = (rows[0]["Metadata"] if rows else None) or {}
            yield rule["ValidationName"], details.get("errorConditionFormula")

    def duplicate_rules(self, object_name: str) -> list[str]:
        """Returns the names of the object's active duplicate rules."""
        where = f"SobjectType = '{self._api_name(object_name)}' AND IsActive = true"
        return [row["DeveloperName"] for row in self._query("DeveloperName", "DuplicateRule", where)]

    def matched_fields(self, object_name: str) -> list[str]:
        """Returns the fields that the object's active matching rules compare."""
        where = f"MatchingRule.SobjectType = '{self._api_name(object_name)}'"
        where += " AND MatchingRule.RuleStatus = 'Active'"
        return [row["Field"] for row in self._query("Field", "MatchingRuleItem", where)]

    def lead_mappings(self) -> list[tuple[str, str, str]]:
        """Returns each mapped custom field of Lead, with the object and field that conversion fills."""
        return [
            (pair["inputField"], mapping["outputObject"], pair["outputField"])
            for row in self._tooling_query("Id, Metadata", "LeadConvertSettings")
            for mapping in row["Metadata"].get("objectMapping") or ()
            for pair in mapping.get("mappingFields") or ()
        ]

    def sees_all_records(self) -> bool:
        """Whether the login has View All Data. Raises if the org will not say."""
        return query_permission(self._org, "ViewAllData")

    def _api_name(self, object_name: str) -> str:
        return checked_name(self.objects[object_name.lower()]["name"])

    def _entity_filter(self, object_name: str) -> str:
        return f"EntityDefinition.QualifiedApiName = '{self._api_name(object_name)}'"

    def _query(self, columns: str, source: str, where: str = "") -> Iterator[Json]:
        return self._org.query(_select(columns, source, where))

    def _tooling_query(self, columns: str, source: str, where: str = "") -> Iterator[Json]:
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
    """Returns a sentence to append to a message if a known name is close to `name`, else nothing."""
    spellings = {each.lower(): each for each in known}
    close = get_close_matches(name.lower(), spellings, 1, 0.75)
    return f" Did you mean {spellings[close[0]]}?" if close else ""


def _select(columns: str, source: str, where: str) -> str:
    return f"SELECT {columns} FROM {source}" + (f" WHERE {where}" if where else "")  # noqa: S608
