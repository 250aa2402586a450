"""One request of each kind that Salesforce documents, and whether it may go upstream."""

import json

import pytest

from cpod.errors import Refusal
from cpod.salesforce import jsonbody
from cpod.salesforce.call import resolve_call
from cpod.salesforce.composite import plan_request
from cpod.salesforce.routes.rest import RestKind

ID = "001D000000IqhSLIAZ"


def check(line):
    """Checks `METHOD path body` as the proxy does. ID stands for a record id."""
    method, path, *body = line.replace("ID", ID).split(" ", 2)
    call = resolve_call(method, path if path[0] == "/" else f"/services/data/v62.0/{path}")
    if isinstance(call.route.kind, RestKind):
        return plan_request(call, jsonbody.parse(body[0].encode()) if body else None)
    return None


WITHOUT_VALUES = """
GET query?explain=ID
GET /00OD0000001ZbP7MAK?export=1&enc=UTF-8&xf=csv&isdtp=p1
GET /servlet/servlet.FileDownload?file=ID
GET /servlet/servlet.ImageServer?id=ID&oid=ID
GET /sfc/servlet.shepherd/version/download/ID
GET /services/wsdl/partner
GET /services/data.json
GET sobjects/Account/ID.xml?fields=Name
GET sobjects/Account/describe.json
GET tooling/query?q=SELECT+Id+FROM+ApexClass&columns=true
GET sobjects/Account/describe/namedLayouts/Compact_View
GET sobjects/Account/describe/compactLayouts/primaryPersonAccount
HEAD sobjects/Account/describe/approvalLayouts/Discount_Approval
GET sobjects/Order_Shipped__e/eventSchema?payloadFormat=COMPACT
GET sobjects/relevantItems?sobjects=Account,User&Account.lastUpdatedId=1a2b
GET sobjects/Case/ID/suggestedArticles?language=en_US&limit=5
POST sobjects/User/ID/password {"NewPassword": "correct horse 9"}
PUT sobjects/OpportunityLineItem/ID/OpportunityLineItemSchedules {"type": "Quantity", "quantity": 12}
GET event/eventSchema/Ab3_-0123456789abcdefg
GET support/knowledgeArticles?channel=Pkb&pageSize=3&sort=ViewScore
GET support/dataCategoryGroups/Regions/dataCategories/All?sObjectName=KnowledgeArticleVersion
GET knowledgeManagement/settings
GET consent/action/track?ids=ID,ID&verbose=true
GET named/query/Open_Cases?accountId=ID
HEAD process/rules/Account/ID
POST process/rules {"contextIds": ["ID"]}
POST process/approvals {"requests": [{"actionType": "Submit", "contextId": "ID", "comments": ""}]}
POST scheduling/getAppointmentSlots {"startTime": "2030-01-02T09:00:00Z", "territoryIds": ["ID"]}
GET actions/custom/flow/Renew_Contract
POST actions/custom/flow/Renew_Contract {"inputs": [{"recordId": "ID", "isUrgent": true, "note": null}]}
POST analytics/reports/ID/instances?includeDetails=true
GET analytics/reports/ID/instances/ID
PUT analytics/dashboards/ID?filter1=ID
GET analytics/reportTypes/ContactList
GET folders/ID/shares?pageSize=50
GET wave/datasets/Pipeline_2030/versions?sort=CreatedDate
GET chatter/feeds/news/me/feed-elements?pageSize=10&page=2030-01-02T09:00:00Z,ID&recentCommentCount=3
GET chatter/feeds/filter/me/001/feed-elements
POST chatter/feed-elements/ID/capabilities/chatter-likes/items
DELETE connect/communities/ID/chatter/comments/ID
GET connect/communities/internal/topics/ID/knowledgeable-users
GET connect/files/ID/content?versionNumber=2
GET connect/file-assets/acme__logo_2/content
GET commerce/webstores/ID/carts/active/cart-items?effectiveAccountId=ID&sortOrder=CreatedDateDesc
GET ui-api/apps?formFactor=Large&userCustomizations=true
GET ui-api/actions/record/ID,ID/related-list/Contacts?actionTypes=StandardButton
GET ui-api/list-records/Account/__Recent?sortBy=-Account.Name
POST ui-api/list-records/Account/All {"fields": ["Name"], "pageSize": 50, "sortBy": ["-Name"]}
GET ui-api/related-list-count/batch/ID/Contacts,Cases?maxCount=20
GET ui-api/lookups/Case/ContactId?searchType=Recent
PATCH ui-api/records/ID?includeFieldsInBody=true&allowSaveOnDuplicate=true
GET /services/async/62.0/job
GET /services/async/62.0/job/ID/batch/ID/result/ID?format=json
GET /services/apexrest/rates?limit=20&accountId=ID
"""
# VALUE is where a protected value could be. After the bar is what the refusal must name.
WITH_VALUES = """
GET search/suggestions?q=VALUE&sobject=Contact | `q`
GET sobjects/Case/suggestedArticles?subject=VALUE | `subject`
GET consent/action/email?ids=VALUE | `ids`
GET named/query/By_Status?status=VALUE | `status`
GET chatter/users?q=VALUE | `q`
GET chatter/users/VALUE | GET /services/data/*/chatter/users/*
GET connect/environment-hub/signup-member-validation/VALUE | signup-member-validation/*
GET ui-api/list-records/Contact/All?where=VALUE | `where`
GET ui-api/list-records/Contact/All?searchTerm=VALUE | `searchTerm`
POST ui-api/list-records/Contact/All {"searchTerm": "VALUE"} | `searchTerm`
POST ui-api/predupe {"fields": {"Email": "VALUE"}} | POST /services/data/*/ui-api/predupe
POST actions/custom/flow/Renew {"inputs": [{"status": "VALUE"}]} | `status`
POST actions/custom/flow/Renew {"inputs": [{"nationalId": "VALUE"}]} | `nationalId`
POST actions/custom/flow/Renew {"inputs": ["VALUE"]} | `inputs`
POST actions/custom/flow/Renew "VALUE" | actions/custom/flow/Renew
POST process/approvals {"requests": [{"comments": "VALUE"}]} | `comments`
POST analytics/reports/ID {"reportMetadata": {"reportFilters": [{"value": "VALUE"}]}} | `value`
POST chatter/feed-elements {"body": {"messageSegments": [{"text": "VALUE"}]}} | `text`
POST chatter/feed-elements?text=VALUE | `text`
GET /services/apexrest/rates?type=VALUE | `type`
GET /services/apexrest/rates/NL91ABNA0417164300 | GET /services/apexrest/rates/*
GET /services/apexrest/rates/VALUE | GET /services/apexrest/rates/*
GET limits?VALUE | limits?*
GET limits?VALUE= | limits?*
PUT sobjects/Contact/Email/VALUE | PUT /services/data/*/sobjects/Contact/*/*
VALUE limits | * /services/data/*/limits
"""
# A surname, an address, a card, an IBAN and a Chinese identity number. The last three are as long as ids.
VALUES = ["Quillfeather", "quillfeather", "ann@example.com", "378282246310005", "NL91ABNA0417164300"]
VALUES += ["11010519491231002X"]


@pytest.mark.parametrize("line", WITHOUT_VALUES.strip().splitlines())
def test_a_request_that_cannot_hold_a_value_passes(line):
    plan = check(line)
    assert plan is None or not (plan.writes or plan.matches or plan.queries)


@pytest.mark.parametrize("row", WITH_VALUES.strip().splitlines())
def test_a_request_that_could_hold_a_value_is_refused_by_name_without_the_value(row):
    line, named = row.split(" | ")
    # In these two paths, any 15 or 18 letters and digits count as an id.
    takes_any_id = line.endswith(("chatter/users/VALUE", "rates/VALUE"))
    for value in VALUES[:3] if takes_any_id else VALUES:
        with pytest.raises(Refusal) as refused:
            check(line.replace("VALUE", value))
        assert named in refused.value.message
        assert value not in refused.value.message + json.dumps(refused.value.logged)


@pytest.mark.parametrize(
    "line",
    [
        "GET limits?Quillfeather=1",
        "GET limits?quill@feather.com=1",
        "GET limits?quill4417=1",
        'POST actions/custom/flow/Renew {"inputs": [{"quill@feather.com": true}]}',
        "PUT sobjects/Contact/LastName/home/x",
    ],
)
def test_a_value_in_the_place_of_a_name_is_not_repeated(line):
    with pytest.raises(Refusal) as refused:
        check(line)
    said = (refused.value.message + json.dumps(refused.value.logged)).lower()
    assert "quill" not in said
    assert "home" not in said


@pytest.mark.parametrize(
    "line",
    [
        "PUT sobjects/Contact",
        "POST composite/records",
        "POST /services/Soap/s/62.0/x",
        "PUT tooling/composite",
        "POST /partners/services/data/v62.0/sobjects/Contact",
        "POST jobs/ingest/ID/results",
        "POST ui-api/records/content-documents/content-versions",
        "PUT ui-api/actions/perform-quick-action/NewContact",
        "POST /services/async/62.0/job/ID/spec",
        "GET tooling/executeAnonymous",
    ],
)
def test_an_unknown_way_to_write_records_is_refused_with_no_setting(line):
    with pytest.raises(Refusal, match="because it writes records"):
        check(line)


def test_a_long_path_of_ids_is_refused_without_backtracking():
    with pytest.raises(Refusal):
        check("GET ui-api" + "/a00000000000001AAA" * 200 + "/!")


def test_too_many_parameters_are_reported_as_such():
    check("GET limits?" + "&".join(["verbose=true"] * 100))
    with pytest.raises(Refusal, match="more than 100 parameters") as refused:
        check("GET limits?" + "&".join(["verbose=true"] * 101))
    assert refused.value.code == "CPOD_TOO_LARGE"


def test_a_cache_buster_is_left_out_and_a_query_with_a_suffix_is_still_checked():
    assert resolve_call("GET", "/services/data/v62.0/limits?_=1700000000").query == ""
    assert len(check("GET query.json?q=SELECT+Id+FROM+Account&_=1700000000").queries) == 1


def test_a_report_export_takes_no_filter_and_the_refusal_explains_its_star():
    with pytest.raises(Refusal, match="the real word can take the place"):
        check("GET /00OD0000001ZbP7MAK?export=1&pv0=Smith")
