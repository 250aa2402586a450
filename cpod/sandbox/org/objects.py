"""The objects that the sandbox has."""

from cpod.sandbox.org.schema import Field, SObject

_ACCURACIES = ("Address", "Block", "Street", "Zip", "City", "County", "State", "Unknown")


def _lookup(name: str, parent: str, children: str, *, required: bool = False, cascade: bool = False) -> Field:
    return Field(
        name, "reference", 18, required=required, parent=parent, children=children, cascade_delete=cascade
    )


def _system_lookup(name: str, parent: str, children: str | None = None) -> Field:
    return Field(name, "reference", 18, writable=False, parent=parent, children=children)


def _address(prefix: str) -> list[Field]:
    compound = f"{prefix}Address"
    parts = [
        ("Street", "textarea", 255),
        ("City", "string", 40),
        ("State", "string", 80),
        ("PostalCode", "string", 20),
        ("Country", "string", 80),
        ("Latitude", "double", 0),
        ("Longitude", "double", 0),
    ]
    fields = [Field(prefix + name, kind, length, compound=compound) for name, kind, length in parts]
    accuracy = Field(f"{prefix}GeocodeAccuracy", "picklist", 40, compound=compound, choices=_ACCURACIES)
    return [*fields, accuracy, Field(compound, "address", writable=False)]


def _phones(*names: str) -> list[Field]:
    return [Field(name, "phone", 40) for name in names]


def _external_id(name: str) -> Field:
    return Field(name, length=255, unique=True, external_id=True, id_lookup=True)


_ID = Field("Id", "id", 18, required=True, writable=False, id_lookup=True)
_CREATED = [
    _ID,
    Field("IsDeleted", "boolean", required=True, writable=False, default=False),
    Field("CreatedDate", "datetime", required=True, writable=False),
    Field("CreatedById", "reference", 18, required=True, writable=False, parent="User"),
]
_SYSTEM = [
    *_CREATED,
    Field("OwnerId", "reference", 18, required=True, parent="User"),
    Field("LastModifiedDate", "datetime", required=True, writable=False),
    Field("LastModifiedById", "reference", 18, required=True, writable=False, parent="User"),
    Field("SystemModstamp", "datetime", required=True, writable=False),
]
_PERSON = [
    Field("LastName", length=80, required=True, compound="Name"),
    Field("FirstName", length=40, compound="Name"),
    Field("Salutation", "picklist", 40, compound="Name"),
    Field("Name", length=121, required=True, writable=False),
    Field("Title", length=128),
    Field("Email", "email", 80, id_lookup=True),
    Field("LeadSource", "picklist", 255),
]
_DESCRIPTION = Field("Description", "textarea", 32_000)
_COMPANY = [
    Field("Website", "url", 255),
    Field("AnnualRevenue", "currency"),
    Field("NumberOfEmployees", "int"),
]

_ACCOUNT = [
    _system_lookup("MasterRecordId", "Account"),
    Field("Name", length=255, required=True),
    Field("Type", "picklist", 40),
    Field("Industry", "picklist", 40),
    Field("AccountNumber", length=40),
    Field("Site", length=80),
    _lookup("ParentId", "Account", "ChildAccounts"),
    *_address("Billing"),
    *_address("Shipping"),
    *_phones("Phone", "Fax"),
    *_COMPANY,
    _DESCRIPTION,
    _external_id("ExternalId__c"),
]
_CONTACT = [
    _system_lookup("MasterRecordId", "Contact"),
    _lookup("AccountId", "Account", "Contacts", cascade=True),
    *_PERSON,
    *_address("Mailing"),
    *_address("Other"),
    *_phones("Phone", "Fax", "MobilePhone", "HomePhone", "OtherPhone"),
    Field("Department", length=80),
    Field("Birthdate", "date"),
    _DESCRIPTION,
    _external_id("ExternalId__c"),
]
_LEAD = [
    _system_lookup("MasterRecordId", "Lead"),
    *_PERSON,
    Field("Company", length=255, required=True),
    Field("Status", "picklist", 255, required=True, default="Open - Not Contacted"),
    Field("Industry", "picklist", 255),
    Field("IsUnreadByOwner", "boolean", required=True, default=False),
    Field("IsConverted", "boolean", required=True, insert_only=True, default=False),
    Field("ConvertedDate", "date", writable=False),
    _system_lookup("ConvertedAccountId", "Account", children=""),
    _system_lookup("ConvertedContactId", "Contact", children=""),
    *_address(""),
    *_phones("Phone", "Fax", "MobilePhone"),
    *_COMPANY,
    _DESCRIPTION,
    _external_id("ExternalId__c"),
]
_CASE = [
    _system_lookup("MasterRecordId", "Case"),
    Field("CaseNumber", length=30, required=True, writable=False, auto_number=True, id_lookup=True),
    Field("ContactId", "reference", 18, parent="Contact", children="Cases", restricted_delete=True),
    Field("AccountId", "reference", 18, parent="Account", children="Cases", restricted_delete=True),
    Field("SuppliedName", length=80),
    Field("SuppliedEmail", "email", 80),
    Field("SuppliedPhone", length=40),
    Field("Status", "picklist", 40, default="New"),
    Field("Origin", "picklist", 40),
    Field("Subject", length=255),
    _DESCRIPTION,
    Field("ContactPhone", "phone", 40, writable=False, shows=("Contact", "Phone")),
    Field("ContactEmail", "email", 80, writable=False, shows=("Contact", "Email")),
]
_QUOTE = [
    Field("Name", length=255, required=True),
    _lookup("AccountId", "Account", "Quotes", cascade=True),
    Field("Status", "picklist", 40, default="Draft"),
    Field("ExpirationDate", "date"),
    Field("Email", "email", 80),
    *_phones("Phone"),
    *_address("Billing"),
    _DESCRIPTION,
]
_ORDER = [
    Field("Name", length=80),
    _lookup("AccountId", "Account", "Orders", required=True, cascade=True),
    _lookup("QuoteId", "Quote", "Orders"),
    Field("EffectiveDate", "date", required=True),
    Field("Status", "picklist", 100, required=True, choices=("Draft", "Activated")),
    Field("PoNumber", length=80),
    *_address("Billing"),
    _DESCRIPTION,
]
_BILLING = [
    Field("Name", length=80),
    _lookup("Account__c", "Account", "Billings__r"),
    _lookup("Order__c", "Order", "Billings__r"),
    Field("CardNumber__c", length=255),
    _external_id("SSN__c"),
    Field("CVV__c", length=4),
    Field("Amount__c", "currency"),
    Field("Big__c", "double", whole=True),
    Field("Notes__c", "textarea", 131_072),
    Field("BillingEmail__c", "email", 80),
    Field("CardCopy__c", length=1300, writable=False, formula="CardNumber__c"),
    _external_id("ExternalId__c"),
]
_CONTENT_VERSION = [
    Field("Title", length=255),
    Field("PathOnClient", length=500, required=True),
    Field("Description", "textarea", 1000),
    Field("ReasonForChange", length=255),
    Field("VersionData", "base64", required=True),
]


def _history(name: str, prefix: str, parent: str, link: str) -> SObject:
    fields = [
        *_CREATED,
        Field(
            link, "reference", 18, writable=False, parent=parent, children="Histories", cascade_delete=True
        ),
        Field("Field", "picklist", 255, writable=False),
        Field("OldValue", "anyType", 255, writable=False),
        Field("NewValue", "anyType", 255, writable=False),
    ]
    return SObject(name, prefix, fields, writable=False)


_USER = [_ID, Field("Name", length=121, writable=False), Field("Username", length=80, writable=False)]
_ORGANIZATION = [
    _ID,
    Field("Name", length=80, required=True, writable=False),
    Field("OrganizationType", "picklist", 40, writable=False),
    Field("IsSandbox", "boolean", required=True, writable=False),
    Field("InstanceName", length=25, writable=False),
    Field("NamespacePrefix", length=15, writable=False),
    Field("TrialExpirationDate", "datetime", writable=False),
]
_PERMISSIONS = [
    _ID,
    Field("PermissionsViewAllData", "boolean", writable=False),
    Field("PermissionsManageDataIntegrations", "boolean", writable=False),
]
_RULE = [
    _ID,
    Field("DeveloperName", length=80, writable=False),
    Field("SobjectType", "picklist", 255, writable=False),
]
_MATCHING_ITEM = [
    _ID,
    Field("MatchingRuleId", "reference", 18, writable=False, parent="MatchingRule"),
    Field("Field", "picklist", 255, writable=False),
]

OBJECTS = {
    sobject.name: sobject
    for sobject in [
        SObject("Account", "001", _SYSTEM + _ACCOUNT, history="AccountHistory"),
        SObject("Contact", "003", _SYSTEM + _CONTACT, history="ContactHistory"),
        SObject("Lead", "00Q", _SYSTEM + _LEAD, history="LeadHistory"),
        SObject("Case", "500", _SYSTEM + _CASE, history="CaseHistory"),
        SObject("Quote", "0Q0", _SYSTEM + _QUOTE),
        SObject("Order", "801", _SYSTEM + _ORDER),
        SObject("Billing__c", "a00", _SYSTEM + _BILLING, history="Billing__History"),
        SObject("ContentVersion", "068", _SYSTEM + _CONTENT_VERSION),
        _history("AccountHistory", "017", "Account", "AccountId"),
        _history("ContactHistory", "017", "Contact", "ContactId"),
        _history("LeadHistory", "017", "Lead", "LeadId"),
        _history("CaseHistory", "017", "Case", "CaseId"),
        _history("Billing__History", "017", "Billing__c", "ParentId"),
        SObject("Organization", "00D", _ORGANIZATION, writable=False),
        SObject("User", "005", _USER, writable=False),
        SObject("UserPermissionAccess", "0up", _PERMISSIONS, writable=False),
        SObject(
            "DuplicateRule", "0Bm", [*_RULE, Field("IsActive", "boolean", writable=False)], writable=False
        ),
        SObject(
            "MatchingRule",
            "0JD",
            [*_RULE, Field("RuleStatus", "picklist", 40, writable=False)],
            writable=False,
        ),
        SObject("MatchingRuleItem", "0JE", _MATCHING_ITEM, writable=False),
    ]
}
_BY_NAME = {name.lower(): sobject for name, sobject in OBJECTS.items()}
CHILDREN = {
    name: [
        (child, field)
        for child in OBJECTS.values()
        for field in child.fields
        if field.parent == name and field.children is not None
    ]
    for name in OBJECTS
}


def find_object(name: str) -> SObject | None:
    return _BY_NAME.get(name.lower())


def object_of(record_id: str) -> SObject | None:
    """The object that a record id belongs to, going by its prefix."""
    return next((s for s in OBJECTS.values() if record_id.startswith(s.prefix)), None)


def parent_of(lookup: Field) -> SObject:
    return OBJECTS[lookup.parent or ""]


def find_children(parent: SObject, relationship: str) -> tuple[SObject, Field] | None:
    """The child object of a relationship, and its lookup to the parent."""
    wanted = relationship.lower()
    named = ((s, f) for s, f in CHILDREN[parent.name] if f.children and f.children.lower() == wanted)
    return next(named, None)
