"""Standard fields that cannot be protected in any org. Other fields are judged by the org's describe."""

_SYSTEM = frozenset(
    {
        "id",
        "isdeleted",
        "createddate",
        "createdbyid",
        "lastmodifieddate",
        "lastmodifiedbyid",
        "systemmodstamp",
    }
)
_ADDRESSES = frozenset(
    {"billingaddress", "shippingaddress", "mailingaddress", "otheraddress", "lead.address"}
)
_NOT_TEXT = {
    "lookup": {
        "ownerid",
        "recordtypeid",
        "accountid",
        "contactid",
        "parentid",
        "opportunityid",
        "reportstoid",
    },
    "date": {"birthdate", "closedate", "effectivedate", "expirationdate", "lastactivitydate"},
    "number": {"annualrevenue", "numberofemployees", "amount"},
    "checkbox": {"donotcall", "hasoptedoutofemail", "hasoptedoutoffax"},
    "picklist": {"salutation", "leadsource", "stagename", "currencyisocode"},
}


def why_unprotectable(object_name: str, field_name: str, *, forbid: bool) -> str | None:
    """Why a policy cannot name this field, if that is known without asking the org."""
    field = field_name.lower()
    origin = f"{object_name.lower()}.{field}"
    if field in _SYSTEM:
        return "is set by Salesforce, so it cannot be protected"
    if origin in ("contact.name", "lead.name", "user.name"):
        return "is put together by Salesforce. Name FirstName and LastName instead"
    if field in _ADDRESSES or origin in _ADDRESSES:
        prefix = field.removesuffix("address").capitalize()
        return f"is put together by Salesforce. Name its parts instead, such as {prefix}Street"
    kind = next((kind for kind, fields in _NOT_TEXT.items() if field in fields), None)
    if kind and not forbid:
        return f"is a {kind} field, which cannot hold a token. Only text fields can be encrypted"
    return None
