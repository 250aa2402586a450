"""The log's record of values that a key's destruction does not reach. Counts only: no id and no value."""

from typing import Literal

from cpod_keystore.protocol.statements import Count, Document, Label, Statement, Time


class FieldCount(Document):
    object: Label
    field: Label
    values: Count


class ScannedField(Document):
    """What the records that the policy governs held in one field. Empty ones are not counted."""

    object: Label
    field: Label
    sealed: Count
    deleted: Count
    clear: Count
    damaged: Count
    copied: Count
    forbidden: Count
    complete: bool  # False if some record, or the field, may have been hidden from the scan.

    @property
    def is_clean(self) -> bool:
        return self.complete and not (self.clear or self.damaged or self.copied or self.forbidden)


class Scan(Statement):
    """The deployment's word on what Salesforce stored. It lists every field of the policy."""

    type: Literal["cpod/scan/v1"] = "cpod/scan/v1"
    policy_id: Label
    policy: Label
    fields: tuple[ScannedField, ...]
    at: Time  # When it began. Later writes may have been missed.

    @property
    def is_clean(self) -> bool:
        return bool(self.fields) and all(field.is_clean for field in self.fields)


class Migration(Statement):
    """These values were stored in the clear before they were sealed. Several statements add up."""

    type: Literal["cpod/migration/v1"] = "cpod/migration/v1"
    policy_id: Label
    policy: Label
    fields: tuple[FieldCount, ...]
    at: Time


class Release(Statement):
    """These values were written back to Salesforce in the clear. Several statements add up."""

    type: Literal["cpod/release/v1"] = "cpod/release/v1"
    policy_id: Label
    policy: Label
    fields: tuple[FieldCount, ...]
    at: Time


class Export(Statement):
    """These values were decrypted into a file. Several statements add up."""

    type: Literal["cpod/export/v1"] = "cpod/export/v1"
    policy_id: Label
    policy: Label
    fields: tuple[FieldCount, ...]
    at: Time
