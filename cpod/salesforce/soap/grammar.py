"""The SOAP calls and headers that cpod knows, and what each element in them may contain."""

import re
from collections.abc import Mapping
from typing import TypeAlias

from cpod.salesforce import xmlbody
from cpod.salesforce.routes.model import ANY, NAMES
from cpod.salesforce.xmlbody import Element

# What an element may contain. Each child's name maps to a regular expression for its text, to the Form of
# its own children, or to None if it is a record, which `xmlrecords` reads.
Form: TypeAlias = Mapping[str, "str | Form | None"]

_FLAG = "true|false|1|0"
_ID = r"[a-z\d]{15}(?:[a-z\d]{3})?"
_NAME = r"[a-z]\w*"
_NUMBER = r"\d{1,6}"
_TIME = r"\d{4}-\d\d-\d\dT[\d:.]+(?:Z|[+-][\d:]+)?"

_IDS = {"ids": _ID}
MERGE_REQUESTS = ("request", "mergeRequests")  # The WSDL's name, and jsforce's.
_MERGE = {"masterRecord": None, "recordToMergeIds": _ID}
_PERIOD = {"sObjectType": _NAME, "startDate": _TIME, "endDate": _TIME}
_DESCRIBE = {
    **dict.fromkeys(
        ("sObjectType", "sObjectTypes", "sobjectType", "layoutName", "quickActions"), r"[a-z][\w.]*"
    ),
    "recordTypeIds": _ID,
    "recordTypeId": _ID,
    "isSoqlCompatible": _FLAG,
}
_DESCRIBED = (
    "Global SObject SObjects Layout CompactLayouts PrimaryCompactLayouts SearchLayouts SObjectListViews "
    "Tabs AllTabs Theme GlobalTheme SoftphoneLayout SearchScopeOrder DataCategoryGroups"
)

OPERATIONS: Mapping[str, Form] = {
    "login": {"username": ANY, "password": ANY},
    "create": {"sObjects": None},
    "update": {"sObjects": None},
    "upsert": {"externalIDFieldName": _NAME, "sObjects": None},
    "merge": dict.fromkeys(MERGE_REQUESTS, _MERGE),
    "delete": _IDS,
    "undelete": _IDS,
    "emptyRecycleBin": _IDS,
    "retrieve": {"fieldList": rf"(?:{NAMES}+\s*+)*+", "sObjectType": _NAME, **_IDS},
    "query": {"queryString": ANY},
    "queryAll": {"queryString": ANY},
    "queryMore": {"queryLocator": rf"{_ID}-\d+"},
    "search": {"searchString": ANY},
    "getUpdated": _PERIOD,
    "getDeleted": _PERIOD,
    "getUserInfo": {},
    "getServerTimestamp": {},
    "logout": {},
    **{f"describe{name}": _DESCRIBE for name in _DESCRIBED.split()},
}

HEADERS: Form = {
    "SessionHeader": {"sessionId": r"[\x21-\x7e]+"},
    "CallOptions": {"client": r"[\x20-\x7e]{1,255}", "defaultNamespace": _NAME},
    "LoginScopeHeader": {"organizationId": _ID, "portalId": _ID},
    "QueryOptions": {"batchSize": _NUMBER},
    "AllOrNoneHeader": {"allOrNone": _FLAG},
    "AllowFieldTruncationHeader": {"allowFieldTruncation": _FLAG},
    "AssignmentRuleHeader": {"assignmentRuleId": _ID, "useDefaultRule": _FLAG},
    "DisableFeedTrackingHeader": {"disableFeedTracking": _FLAG},
    "StreamingEnabledHeader": {"streamingEnabled": _FLAG},
    "MruHeader": {"updateMru": _FLAG},
    "EmailHeader": dict.fromkeys(
        ("triggerAutoResponseEmail", "triggerOtherEmail", "triggerUserEmail"), _FLAG
    ),
    "DuplicateRuleHeader": dict.fromkeys(("allowSave", "includeRecordDetails", "runAsCurrentUser"), _FLAG),
    "LocaleOptions": {"language": r"[a-z_-]{2,12}", "localizeErrors": _FLAG},
    "DebuggingHeader": {"debugLevel": _NAME, "categories": {"category": _NAME, "level": _NAME}},
    "OwnerChangeOptions": {"options": {"execute": _FLAG, "type": _NAME}},
    "PackageVersionHeader": {
        "packageVersions": {"majorNumber": _NUMBER, "minorNumber": _NUMBER, "namespace": _NAME}
    },
}


def check_element(element: Element, form: Form) -> None:
    """Refuses whatever `form` does not allow in the element, since it could carry a protected value.

    Namespaces play no part: jsforce, for one, puts its arguments in a namespace that no WSDL has.
    """
    for child in xmlbody.children(element):
        name = xmlbody.local_name(child)
        if name not in form:
            known = ", ".join(form) or "none"
            raise xmlbody.malformed(f"An element is unknown, so it could hold a value. Known here: {known}.")
        inner = form[name]
        if isinstance(inner, str):
            text = (xmlbody.text_of(child) or "").strip()
            if text and not re.fullmatch(inner, text, re.ASCII | re.IGNORECASE):
                raise xmlbody.malformed(f"{name} is malformed, so it could hold a value.")
        elif inner is not None:
            check_element(child, inner)
