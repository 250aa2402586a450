"""What the traffic writes. Each write has a stamp in an unprotected field, from which its values follow."""

import re
from typing import NamedTuple

PLAINTEXT = re.compile(rb"plaintext[a-z]\d+x\d+", re.IGNORECASE)


class Kind(NamedTuple):
    """An object, with a policy of its own."""

    name: str
    stamp_field: str
    fields: tuple[str, ...]
    searchable: str | None = None

    @property
    def policy(self):
        return self.name.lower().removesuffix("__c")

    @property
    def columns(self):
        return ", ".join((self.stamp_field, *self.fields))

    def policy_text(self):
        fields = (f"{name}: {{search: {str(name == self.searchable).lower()}}}" for name in self.fields)
        return f"policy: {self.policy}\nobjects: {{{self.name}: {{fields: {{{', '.join(fields)}}}}}}}\n"

    def value(self, stamp, field):
        text = f"plaintext{'abc'[self.fields.index(field)]}{stamp}"
        return f"{text}@example.com" if field == "Email" else text

    def body(self, stamp):
        return {self.stamp_field: stamp, **{field: self.value(stamp, field) for field in self.fields}}


# Names, emails and phones are short, so their tokens are held in the catalog. The last field goes in place.
LASTING = (
    Kind("Contact", "Department", ("LastName", "Email", "Description"), "Email"),
    Kind("Billing__c", "Name", ("CardNumber__c", "Notes__c"), "CardNumber__c"),
)
TO_REVOKE = (
    Kind("Lead", "Company", ("LastName", "Description")),
    Kind("Account", "Name", ("Phone", "Description")),
)
