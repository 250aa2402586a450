"""The SOAP calls and headers that cpod knows, and what each element in them may contain."""

import re
from collections.abc import Mapping
from enum import Enum
from typing import TypeAlias

from cpod.salesforce import xmlbody
from cpod.salesforce.routes.model import ANY, NAMES
from cpod.salesforce.shapes import HIDDEN, name_shape
from cpod.salesforce.xmlbody import Element

# What an element may contain. Each child's name maps to a regular expression for its text, to the Form of
# its own children, or to None if it is a record or a definition, which other code reads.
Form: TypeAlias = Mapping[str, "str | Form | None"]


class SoapApi(Enum):
    """One of Salesforce's SOAP APIs. The value is the letter after `/services/Soap/`, in lower case."""

    PARTNER = "u"
    ENTERPRISE = "c"
    METADATA = "m"
    TOOLING = "t"
    APEX = "s"

    @property
    def has_records(self) -> bool:
        return self in (SoapApi.PARTNER, SoapApi.ENTERPRISE)


_FLAG = "true|false|1|0"
_ID = r"[a-z\d]{15}(?:[a-z\d]{3})?"
_NAME = r"[a-z]\w*"
_DOTTED = r"[a-z][\w.]*"
_NAME_OR_ID = f"{_DOTTED}|{_ID}"
_LABEL = r"[a-z][\w .()/&-]*"
_NUMBER = r"-?\d{1,6}"
_VERSION = r"\d{1,3}(?:\.\d)?"
_TIME = r"\d{4}-\d\d-\d\dT[\d:.]+(?:Z|[+-][\d:]+)?"
_SESSION = r"[\x21-\x7e]+"
_EMPTY = ""  # For a member that could hold a value. Generated clients send it as nil when it is not used.


def _each(names: str, form: "str | Form | None") -> Form:
    return dict.fromkeys(names.split(), form)


_IDS = {"ids": _ID}
MERGE_REQUESTS = ("request", "mergeRequests")  # The WSDL's name, and jsforce's.
_MERGE: Form = {
    "masterRecord": None,
    "recordToMergeIds": _ID,
    "additionalInformationMap": {"name": _NAME, "value": f"{_ID}|{_FLAG}"},
}
_CONVERSION = {
    **_each("leadId accountId contactId opportunityId ownerId relatedPersonAccountId", _ID),
    **_each("doNotCreateOpportunity overwriteLeadSource sendNotificationEmail", _FLAG),
    **_each("bypassAccountDedupeCheck bypassContactDedupeCheck", _FLAG),
    **_each("accountRecord contactRecord opportunityRecord relatedPersonAccountRecord", _EMPTY),
    **_each("convertedStatus opportunityName", ANY),
}
_APPROVAL = {
    **_each("objectId submitterId workitemId nextApproverIds", _ID),
    **{
        "action": _NAME,
        "processDefinitionNameOrId": _NAME_OR_ID,
        "skipEntryCriteria": _FLAG,
        "comments": ANY,
    },
}
_EMAIL = {
    **_each("templateId targetObjectId targetObjectIds whatId whatIds orgWideEmailAddressId", _ID),
    **_each("documentAttachments entityAttachments toAddresses ccAddresses bccAddresses", _ID),
    **_each("bccSender saveAsActivity useSignature treatBodiesAsTemplate", _FLAG),
    **_each("treatTargetObjectAsRecipient oneClickPost", _FLAG),
    **_each("emailPriority optOutPolicy charset templateName", r"[a-z][\w-]*"),
    **_each("replyTo subject senderDisplayName htmlBody plainTextBody description", _EMPTY),
    **_each("inReplyTo references fileAttachments unsubscribeComment unsubscribeUrls", _EMPTY),
}
_RENDERING = {
    **_each("templateId whatId whoId", _ID),
    **_each("updateTemplateUsage escapeHtmlInMergeFields", _FLAG),
    **{"attachmentRetrievalOption": _NAME, "templateBodies": _EMPTY},
}
_LIST_VIEW = {"developerNameOrId": _NAME_OR_ID, "sobjectType": _NAME}
_ORDER = {"fieldNameOrPath": _DOTTED, **_each("nullsPosition sortDirection", _NAME)}
_PERIOD = {"sObjectType": _NAME, "startDate": _TIME, "endDate": _TIME}
_DESCRIBE: Form = {
    **_each("sObjectType sObjectTypes sobjectType entityType nouns quickActions", _DOTTED),
    **_each("approvalProcessNames appMenuType contextType parentOrContextType picklistValue", _DOTTED),
    **_each("recordTypeIds recordTypeId networkId contextId", _ID),
    **_each("isSoqlCompatible topCategoriesOnly onlyRenamed includeFields", _FLAG),
    **_each("includeRealTimeEntities topLevelOnly", _FLAG),
    "layoutName": _LABEL,
    "listViewType": _NAME,
    "pairs": _each("dataCategoryGroupName sobject", _NAME),
    "request": {"listViewParams": _LIST_VIEW},
}
_DESCRIBED = (
    "Global SObject SObjects Layout CompactLayouts PrimaryCompactLayouts SearchLayouts SObjectListViews "
    "Tabs AllTabs Theme GlobalTheme SoftphoneLayout SearchScopeOrder SearchableEntities DataCategoryGroups "
    "DataCategoryGroupStructures DataCategoryMappings AppMenu ApprovalLayout AvailableQuickActions "
    "QuickActions QuickActionsForRecordType KnowledgeSettings SoqlListViews Nouns PathAssistants"
)

# The calls that the Tooling API has too.
_SHARED_CALLS: Mapping[str, Form] = {
    "login": _each("username password", ANY),
    "logout": {},
    "invalidateSessions": {"sessionIds": _SESSION},
    "setPassword": {"userId": _ID, "password": ANY},
    "changeOwnPassword": _each("oldPassword newPassword", ANY),
    "resetPassword": {"userId": _ID},
    "create": {"sObjects": None},
    "update": {"sObjects": None},
    "upsert": {**_each("externalIDFieldName fields", _NAME), "sObjects": None},
    "delete": _IDS,
    "retrieve": {
        **_each("fieldList select", rf"(?:{NAMES}+\s*+)*+"),
        **_each("sObjectType type", _NAME),
        **_IDS,
    },
    "query": {"queryString": ANY},
    "queryAll": {"queryString": ANY},
    "queryMore": {"queryLocator": rf"{_ID}-\d+"},
    "getUpdated": _PERIOD,
    "getDeleted": _PERIOD,
    "getUserInfo": {},
    "getServerTimestamp": {},
    **{f"describe{name}": _DESCRIBE for name in _DESCRIBED.split()},
}
_RECORD_CALLS: Mapping[str, Form] = {
    **_SHARED_CALLS,
    "upsert": {"externalIDFieldName": _NAME, "sObjects": None},
    "merge": dict.fromkeys(MERGE_REQUESTS, _MERGE),
    "convertLead": {"leadConverts": _CONVERSION},
    "undelete": _IDS,
    "emptyRecycleBin": _IDS,
    "deleteByExample": {"sObjects": None},
    "search": {"searchString": ANY},
    "executeListView": {"request": {**_LIST_VIEW, **_each("limit offset", _NUMBER), "orderBy": _ORDER}},
    "findDuplicates": {"sObjects": None},
    "findDuplicatesByIds": _IDS,
    "match": {
        "sObjects": None,
        "matchOptions": _each("fields matchEngine rule sobjectType maxMatchResults", r"[\w., ]*"),
    },
    "performQuickActions": {
        "quickActions": {
            **_each("contextId parentOrContextId", _ID),
            "quickActionName": _DOTTED,
            "records": None,
        }
    },
    "retrieveQuickActionTemplates": {"quickActionNames": _DOTTED, "contextId": _ID},
    "retrieveMassQuickActionTemplates": {"quickActionName": _DOTTED, "contextIds": _ID},
    "process": {"actions": _APPROVAL},
    "sendEmail": {"messages": _EMAIL},
    "sendEmailMessage": _IDS,
    "renderEmailTemplate": {"renderRequests": _RENDERING},
    "renderStoredEmailTemplate": {"request": _RENDERING},
}

_TEST_NAMES = r"[\s,]*+(?:\d*+[a-z][\w.]*+[\s,]*+)*+"
_TESTS: Form = {
    **_each("classes packages namespace classids suiteids classNames suiteNames testLevel", _TEST_NAMES),
    **_each("allTests skipCodeCoverage", _FLAG),
    "maxFailedTests": _NUMBER,
    "tests": _each("classId className testMethods", _TEST_NAMES),
}
_RUN_TESTS = _each("RunTestsRequest runTestsRequest request", _TESTS)
_COMPILATION: Form = {
    **_each("classes triggers", ANY),
    **_each("deleteClasses deleteTriggers", _DOTTED),
    "checkOnly": _FLAG,
    **_RUN_TESTS,
}
_APEX_CALLS: Mapping[str, Form] = {
    "compileAndTest": _each("CompileAndTestRequest request", _COMPILATION),
    "compileClasses": {"scripts": ANY},
    "compileTriggers": {"scripts": ANY},
    "runTests": _RUN_TESTS,
}
_VALUE_TYPE = {"type": r"(?:\{[\w:/.]+\})?\w+"}
_TOOLING_CALLS: Mapping[str, Form] = {
    **_SHARED_CALLS,
    "describeValueType": _VALUE_TYPE,
    "describeWorkitemActions": {"workitemIds": _ID},
    "runTests": _RUN_TESTS,
    "runTestsAsynchronous": _TESTS,
}

ZIP_MEMBERS = ("ZipFile", "zipFile")
_DEPLOY_OPTIONS = {
    **_each("allowMissingFiles autoUpdatePackage checkOnly ignoreWarnings performRetrieve", _FLAG),
    **_each("purgeOnDelete rollbackOnError runAllTests singlePackage rest", _FLAG),
    **_each("runTests testLevel", _TEST_NAMES),
}
_COMPONENTS = {**_each("type metadataType", _NAME), **_each("fullNames oldFullName newFullName", ANY)}
_REQUEST_ID = {
    **_each("asyncProcessId id ids String validationId", _ID),
    **_each("includeDetails includeZip", _FLAG),
}
_METADATA_CALLS: Mapping[str, Form] = {
    "deploy": {**dict.fromkeys(ZIP_MEMBERS, ANY), **_each("DeployOptions deployOptions", _DEPLOY_OPTIONS)},
    "retrieve": _each("retrieveRequest request", None),
    "describeMetadata": _each("asOfVersion apiVersion", _VERSION),
    "describeValueType": _VALUE_TYPE,
    "listMetadata": {"queries": {"type": _NAME, "folder": ANY}, "asOfVersion": _VERSION},
    **dict.fromkeys(("readMetadata", "deleteMetadata", "renameMetadata"), _COMPONENTS),
    **{f"{verb}Metadata": {"metadata": None} for verb in ("create", "update", "upsert")},
    **{f"check{kind}Status": _REQUEST_ID for kind in ("", "Deploy", "Retrieve")},
    **dict.fromkeys(("cancelDeploy", "deployRecentValidation"), _REQUEST_ID),
}

CALLS: Mapping[SoapApi, Mapping[str, Form]] = {
    SoapApi.PARTNER: _RECORD_CALLS,
    SoapApi.ENTERPRISE: _RECORD_CALLS,
    SoapApi.METADATA: _METADATA_CALLS,
    SoapApi.TOOLING: _TOOLING_CALLS,
    SoapApi.APEX: _APEX_CALLS,
}

HEADERS: Mapping[str, Form] = {
    "SessionHeader": {"sessionId": _SESSION},
    "CallOptions": {
        "client": r"[\x20-\x7e]{1,255}",
        "defaultNamespace": _NAME,
        "returnFieldDataTypes": _FLAG,
    },
    "LoginScopeHeader": {"organizationId": _ID, "portalId": _ID},
    "QueryOptions": {"batchSize": _NUMBER},
    "AllOrNoneHeader": {"allOrNone": _FLAG},
    "AllowFieldTruncationHeader": {"allowFieldTruncation": _FLAG},
    "AssignmentRuleHeader": {"assignmentRuleId": _ID, "useDefaultRule": _FLAG},
    "DisableFeedTrackingHeader": {"disableFeedTracking": _FLAG},
    "StreamingEnabledHeader": {"streamingEnabled": _FLAG},
    "MruHeader": {"updateMru": _FLAG},
    "EmailHeader": _each("triggerAutoResponseEmail triggerOtherEmail triggerUserEmail", _FLAG),
    "DuplicateRuleHeader": _each("allowSave includeRecordDetails runAsCurrentUser", _FLAG),
    "LocaleOptions": {"language": r"[a-z_-]{2,12}", "localizeErrors": _FLAG},
    "DebuggingHeader": {"debugLevel": _NAME, "categories": {"category": _NAME, "level": _NAME}},
    "OwnerChangeOptions": {
        "options": {"execute": _FLAG, "type": _NAME},
        **_each("transferAttachments transferOpenActivities", _FLAG),
    },
    "PackageVersionHeader": {
        "packageVersions": {"majorNumber": _NUMBER, "minorNumber": _NUMBER, "namespace": _NAME}
    },
    "LimitInfoHeader": {"limitInfo": {**_each("current limit", r"\d{1,10}"), "type": _LABEL}},
    "UserTerritoryDeleteHeader": {"transferToUserId": _ID},
    "MetadataWarningsHeader": {"ignoreSaveWarnings": _FLAG},
}


def check_element(element: Element, form: Form) -> None:
    """Refuses whatever `form` does not allow in the element, since it could carry a protected value.

    Namespaces play no part: jsforce, for one, puts its arguments in a namespace that no WSDL has.
    """
    for child in xmlbody.children(element):
        name = xmlbody.local_name(child)
        if name not in form:
            subject = "An element" if name_shape(name) == HIDDEN else f"The element `{name}`"
            raise xmlbody.malformed(f"{subject} is unknown, so it could hold a value.")
        inner = form[name]
        if isinstance(inner, str):
            text = None if len(child) else (xmlbody.text_of(child) or "").strip()
            if text is None or (text and not re.fullmatch(inner, text, re.ASCII | re.IGNORECASE)):
                raise xmlbody.malformed(f"The element `{name}` has content that could hold a value.")
        elif inner is not None:
            check_element(child, inner)
