"""Cloning, merging and lead conversion: the ways in which Salesforce copies values between records.

Each copies stored text as it is, without the checks that a client's values get.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime

from cpod.sandbox.org.errors import ApiError
from cpod.sandbox.org.objects import CHILDREN, OBJECTS
from cpod.sandbox.org.schema import Row, SObject
from cpod.sandbox.org.state import Org, User
from cpod.sandbox.org.writes import Writer

CONVERTED_STATUS = "Closed - Converted"
_LEAD, _CONTACT, _ACCOUNT = OBJECTS["Lead"], OBJECTS["Contact"], OBJECTS["Account"]
_ADDRESS_PARTS = [field.name for field in _LEAD.fields if field.compound == "Address"]
# Salesforce's standard mapping: by object, each field of Lead with the field that it fills.
_LEAD_MAPPINGS = {
    "Contact": [
        *((name, name) for name in ("Salutation", "FirstName", "LastName", "Title", "Email", "LeadSource")),
        *((name, name) for name in ("Phone", "MobilePhone", "Fax", "Description", "OwnerId")),
        *((part, f"Mailing{part}") for part in _ADDRESS_PARTS),
    ],
    "Account": [
        ("Company", "Name"),
        *((name, name) for name in ("Phone", "Fax", "Website", "Industry", "OwnerId")),
        *((name, name) for name in ("AnnualRevenue", "NumberOfEmployees")),
        *((part, f"Billing{part}") for part in _ADDRESS_PARTS),
    ],
}
_MERGE_HISTORY = {"Account": "accountMerged", "Contact": "contactMerged", "Lead": "leadMerged"}


@dataclass(frozen=True)
class LeadConversion:
    """A request to convert a lead. A contact or account that it does not name is created."""

    lead_id: str
    contact_id: str | None = None
    account_id: str | None = None
    status: str = CONVERTED_STATUS
    overwrite_lead_source: bool = False


class Copier:
    """Clones, merges and converts records in one user's name. One that fails changes nothing."""

    def __init__(self, org: Org, user: User) -> None:
        self._org = org
        self._writer = Writer(org, user)

    def clone(self, sobject: SObject, record_id: str) -> str:
        """Create a record with the same values, except in unique fields, and return its id."""
        row = self._writer.live_row(sobject, record_id)
        values = {f.name: row.get(f.name) for f in sobject.fields if f.updateable and not f.unique}
        return str(self._writer.insert_row(sobject, values)["Id"])

    def merge(self, sobject: SObject, master_id: str, loser_ids: Iterable[str]) -> list[Row]:
        """Move the losers to the recycle bin and their children to the master. Return the losers' rows."""
        with self._org.store.transaction():
            master = self._writer.editable_row(sobject, master_id)
            losers = [self._merge_one(sobject, master["Id"], loser_id) for loser_id in loser_ids]
            if losers and sobject.name in _MERGE_HISTORY:
                self._writer.add_history(sobject, master, {"Field": _MERGE_HISTORY[sobject.name]})
        return losers

    def merge_and_fill(self, sobject: SObject, master_id: str, loser_ids: Sequence[str]) -> None:
        """Merge, and give each empty field of the master the value of the first loser that has one."""
        with self._org.store.transaction():
            losers = self.merge(sobject, master_id, loser_ids)
            master = self._writer.live_row(sobject, master_id)
            merged_ids = {row["Id"] for row in (master, *losers)}
            values = {
                field.name: loser[field.name]
                for loser in reversed(losers)
                for field in sobject.fields
                if field.updateable and field.name in loser and field.name not in master
                # An account must not become its own parent.
                if not (field.parent and loser[field.name] in merged_ids)
            }
            self._writer.update_row(sobject, master, values)

    def convert_lead(self, conversion: LeadConversion) -> tuple[str, str]:
        """Return the ids of the contact and the account."""
        writer = self._writer
        with self._org.store.transaction():
            lead = writer.editable_row(_LEAD, conversion.lead_id)
            contact = writer.live_row(_CONTACT, conversion.contact_id) if conversion.contact_id else {}
            account_id = conversion.account_id or contact.get("AccountId")
            account = writer.live_row(_ACCOUNT, account_id) if account_id else {}
            if contact.get("AccountId") not in (None, account.get("Id")):
                message = "Specified Contact must be parented by specified Account"
                raise ApiError("FIELD_INTEGRITY_EXCEPTION", message, [])
            account = self._fill_from_lead(lead, _ACCOUNT, account, {})
            overwritten = {"AccountId": account["Id"]}
            if conversion.overwrite_lead_source:
                overwritten["LeadSource"] = lead.get("LeadSource")
            contact = self._fill_from_lead(lead, _CONTACT, contact, overwritten)
            converted = {
                "IsConverted": True,
                "Status": conversion.status,
                "ConvertedDate": datetime.now(UTC).date().isoformat(),
                "ConvertedContactId": contact["Id"],
                "ConvertedAccountId": account["Id"],
            }
            writer.update_row(_LEAD, lead, converted)
            writer.add_history(_LEAD, lead, {"Field": "leadConverted"})
        return contact["Id"], account["Id"]

    def _merge_one(self, sobject: SObject, master_id: str, loser_id: str) -> Row:
        loser = self._writer.editable_row(sobject, loser_id)
        if loser["Id"] == master_id:
            raise ApiError("INVALID_ID_FIELD", "A record cannot be merged into itself", [])
        if contact_id := loser.get("PersonContactId"):
            master = self._writer.live_row(sobject, master_id)
            if "PersonContactId" not in master:
                raise ApiError("MERGE_FAILED", "A person account can be merged only with another", [])
            self._merge_one(_CONTACT, master["PersonContactId"], contact_id)
        for child, lookup in CHILDREN[sobject.name]:
            if child.writable:
                for linked in self._org.store.find(child, lookup, [loser["Id"]]):
                    self._writer.relink(
                        child, linked, lookup, None if linked["Id"] == master_id else master_id
                    )
        link = {"MasterRecordId": master_id} if sobject.field("MasterRecordId") else {}
        self._writer.move_to_recycle_bin(sobject, loser | link)
        return loser

    def _fill_from_lead(self, lead: Row, sobject: SObject, existing: Row, overwritten: Row) -> Row:
        """Fill the empty fields of a contact or account from a lead. If `existing` is empty, create one."""
        values = {}
        for source, target in (*_LEAD_MAPPINGS[sobject.name], *self._org.lead_mappings.get(sobject.name, ())):
            field = sobject.field(target)
            if field and source in lead and field.name not in existing:
                values[field.name] = lead[source]
        if existing:
            row, event = self._writer.update_row(sobject, existing, values | overwritten), "UpdatedByLead"
        else:
            row, event = self._writer.insert_row(sobject, values | overwritten), "CreatedFromLead"
        self._writer.add_history(sobject, row, {"Field": sobject.name.lower() + event})
        return row
