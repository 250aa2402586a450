"""The audit log's statements about what a policy covered, and about values that its key did not.

They have counts only: no record id and no value.
"""

from typing import Literal

from cpod_keystore.protocol.statements import Count, Document, Label, Statement, Time


class PolicyVersion(Statement):
    """The deployment's statement of whose data a policy protects from now on, and in which fields."""

    type: Literal["cpod/policy-version/v1"] = "cpod/policy-version/v1"
    policy_id: Label
    policy: Label
    customer: Label | None
    fields: tuple[Label, ...]  # Each `Object.Field`, sorted.
    widened: bool  # A field that it had already may now cover records that an earlier scan left out.
    at: Time


class FieldCount(Document):
    """A number of values in one field."""

    object: Label
    field: Label
    values: Count


class ScannedField(Document):
    """A scan's counts for one field of the records that the policy governs. Empty values are omitted."""

    object: Label
    field: Label
    sealed: Count  # Encrypted values. The name is part of the signed format.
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
    """The deployment's statement of what `cpod scan` found. It lists every field of the policy."""

    type: Literal["cpod/scan/v1"] = "cpod/scan/v1"
    policy_id: Label
    policy: Label
    fields: tuple[ScannedField, ...]
    at: Time  # When it began. Later writes may have been missed.

    @property
    def is_clean(self) -> bool:
        return bool(self.fields) and all(field.is_clean for field in self.fields)


class Migration(Statement):
    """States that values were stored in the clear before they were encrypted. Several add up."""

    type: Literal["cpod/migration/v1"] = "cpod/migration/v1"
    policy_id: Label
    policy: Label
    fields: tuple[FieldCount, ...]
    at: Time


class Release(Statement):
    """States that values were written back to Salesforce in the clear. Several add up."""

    type: Literal["cpod/release/v1"] = "cpod/release/v1"
    policy_id: Label
    policy: Label
    fields: tuple[FieldCount, ...]
    at: Time


class Export(Statement):
    """States that values were decrypted into a file. Several add up.

    The counts are upper bounds. They are logged before anything is decrypted, so they include tokens that
    turn out to be erased or damaged, and those of a run that then fails.
    """

    type: Literal["cpod/export/v1"] = "cpod/export/v1"
    policy_id: Label
    policy: Label
    fields: tuple[FieldCount, ...]
    at: Time
