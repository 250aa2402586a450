"""The objects that histories write, and the policy that protects them."""

import yaml

# Short fields get references to held tokens. Description gets a token in place, and no values in history.
PROTECTED = {
    "Contact": ("LastName", "Email", "Phone", "Description"),
    "Lead": ("LastName", "Email", "Phone", "Description"),
    "Case": ("Subject", "Description"),
}
# An unprotected field, in which each write puts its number. It tells the model what a new token stands for.
STAMP = {"Contact": "Title", "Lead": "Title", "Case": "SuppliedName"}
PERSON = {"Contact": "Email", "Lead": "Email", "Case": "ContactId"}
POLICY = "people"


def policy_text():
    objects = {
        name: {"person": PERSON[name], "fields": {field: {"search": field == "Email"} for field in fields}}
        for name, fields in PROTECTED.items()
    }
    return yaml.safe_dump({"policy": POLICY, "objects": objects})


def is_token(stored):
    return stored.startswith(("cpod0", "cpod1~"))
