"""The SOAP calls in which nothing is encrypted."""

import base64
import io
import zipfile
from pathlib import Path

import pytest
import simple_salesforce
from aiohttp import web
from lxml import etree

from cpod.salesforce.soap.grammar import CALLS, SoapApi
from tests.support.bulk import catalog
from tests.support.soap import HEADERS, envelope, fault, record, texts

ID = "<{0}>003000000000001AAA</{0}>".format
CONVERT = "<convertLead><leadConverts>{}</leadConverts></convertLead>".format
ACT = "<performQuickActions><quickActions>{}</quickActions></performQuickActions>".format
PLANT = "planted-6464"


def send(org, api, call, headers=""):
    body = envelope(call, headers).replace("PLANT", PLANT).encode()
    return org.call("POST", f"/services/Soap/{api}/59.0", data=body, headers=HEADERS)


def deploy(name, content):
    package = io.BytesIO()
    with zipfile.ZipFile(package, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(name, content.replace("PLANT", PLANT))
    options = "<DeployOptions><checkOnly>true</checkOnly><runTests>ns.ATest</runTests></DeployOptions>"
    return f"<deploy><ZipFile>{base64.encodebytes(package.getvalue()).decode()}</ZipFile>{options}</deploy>"


def list_view(field, value):
    return f"<o><listViews><filters><field>{field}</field><value>{value}</value></filters></listViews></o>"


@pytest.mark.parametrize(
    ("api", "call"),
    [
        ("u", "<describeAppMenu><appMenuType>AppSwitcher</appMenuType></describeAppMenu>"),
        ("u", "<describeLayout><layoutName>Account (Sales) Layout</layoutName></describeLayout>"),
        ("u", f"<findDuplicatesByIds>{ID('ids')}</findDuplicatesByIds>"),
        ("u", f"<findDuplicates>{record('Contact', Title='Buyer')}</findDuplicates>"),
        ("u", f"<setPassword>{ID('userId')}<password>a b!</password></setPassword>"),
        ("u", f"<process><actions>{ID('objectId')}<comments>Fine by me.</comments></actions></process>"),
        ("u", f"<sendEmail><messages>{ID('templateId')}<subject i:nil='true'/></messages></sendEmail>"),
        ("u", "<renderEmailTemplate><renderRequests>allowed</renderRequests></renderEmailTemplate>"),
        ("c", "<callOfNextYear>allowed</callOfNextYear>"),
        ("m", "<listMetadata><queries><type>Report</type></queries></listMetadata>"),
        (
            "m",
            "<retrieve><request><unpackaged><types><members>*</members></types></unpackaged></request></retrieve>",
        ),
        pytest.param("m", deploy("classes/A.cls", "class A {}"), id="class"),
        pytest.param("m", deploy("objects/Contact.object", list_view("CONTACT.TITLE", "Buyer")), id="filter"),
        pytest.param("m", deploy("objects/Contact.object", list_view("CONTACT.EMAIL", "")), id="empty"),
        pytest.param("m", deploy("objects/Other__c.object", list_view("SSN__c", "1")), id="namesake"),
        ("T", "<create><sObjects i:type='ApexClass'><Body>class A {}</Body></sObjects></create>"),
        ("T", "<query><queryString>SELECT Id FROM ApexClass WHERE Name = 'A'</queryString></query>"),
        ("T", "<runTestsAsynchronous><classNames>A, B</classNames></runTestsAsynchronous>"),
    ],
)
def test_a_call_with_no_protected_value_goes_up_as_it_came(org, api, call):
    reply = send(org, api, call, "<TraceHeader>allowed</TraceHeader>")
    assert org.sandbox.requests[-1].body == reply.request.body, reply.text


@pytest.mark.parametrize(
    ("api", "call", "ending"),
    [
        ("u", "<callOfNextYear>PLANT</callOfNextYear>", "['SOAP partner callOfNextYear']"),
        ("u", "<sendEmail><messages><subject>PLANT</subject></messages></sendEmail>", "partner sendEmail']"),
        ("u", f"<findDuplicates>{record('Contact', LastName='PLANT')}</findDuplicates>", "findDuplicates']"),
        ("u", f"<findDuplicates>{record('Contact', LastNam='PLANT')}</findDuplicates>", "does not have."),
        (
            "c",
            CONVERT("<opportunityName>PLANT</opportunityName>"),
            "writes records.",
        ),
        (
            "c",
            CONVERT(record("Contact", tag="contactRecord", LastName="PLANT")),
            "writes records.",
        ),
        (
            "c",
            ACT(record("Contact", tag="records", LastName="PLANT")),
            "writes records.",
        ),
        pytest.param(
            "m",
            deploy("objects/Billing__c.object", list_view("SSN__c", "PLANT")),
            "metadata deploy']",
            id="view",
        ),
        pytest.param(
            "m",
            deploy("reports/a/R.report", list_view("LAST_NAME", "PLANT")),
            "metadata deploy']",
            id="report",
        ),
        (
            "m",
            f"<createMetadata><metadata>{list_view('Contact.Email', 'PLANT')}</metadata></createMetadata>",
            "createMetadata']",
        ),
        ("T", f"<create>{record('Contact', LastName='PLANT')}</create>", "['SOAP tooling create']"),
        (
            "T",
            "<query><queryString>SELECT Id FROM User WHERE Name = 'PLANT'</queryString></query>",
            "query']",
        ),
        *(
            (api, "<executeAnonymous><String>PLANT</String></executeAnonymous>", "covers it.")
            for api in "Tsc"
        ),
        ("T", f"<create>{record('ApexExecutionOverlayAction', ActionScript='PLANT')}</create>", "covers it."),
    ],
)
def test_a_refusal_names_the_call_and_any_setting_but_no_value(org, api, call, ending):
    before = len(org.sandbox.requests)
    reply = send(org, api, call)
    assert fault(reply)
    assert texts(reply, "faultstring")[0].endswith(ending)
    assert not [seen for seen in org.sandbox.requests[before:] if "/Soap/" in seen.target]
    assert PLANT not in reply.text
    assert not org.places_holding(PLANT)


def test_a_refusal_names_the_header(org):
    reply = send(org, "u", "<getUserInfo/>", "<NoteHeader>PLANT</NoteHeader>")
    assert texts(reply, "faultstring")[0].endswith("allow: ['SOAP header noteHeader']")


def test_a_list_view_is_not_sorted_by_tokens(org):
    call = (
        "<executeListView><request><sobjectType>Contact</sobjectType>"
        "<orderBy><fieldNameOrPath>{}</fieldNameOrPath></orderBy></request></executeListView>"
    )
    assert fault(send(org, "u", call.format("LastName"))).startswith("CPOD_")
    reply = send(org, "u", call.format("Title"))
    assert org.sandbox.requests[-1].body == reply.request.body


def test_a_converted_lead_is_linked_to_its_contact(org):
    lead = org.create("Lead", LastName="Convertible", Company="Acme")
    conversion = f"<leadId>{lead}</leadId><convertedStatus>Closed - Converted</convertedStatus>"
    reply = send(org, "u", CONVERT(f"{conversion}<opportunityName/>"))
    (contact,) = texts(reply, "contactId")
    assert org.read("Contact", contact)["LastName"] == "Convertible"
    assert not org.places_holding("Convertible")
    links = catalog(org, "SELECT record_id, other_id FROM record_links")
    assert [tuple(link) for link in links] == [(lead[:15], contact[:15])]


def test_a_token_in_metadata_stays_closed(org):
    token = org.stored("Contact", org.create("Contact", LastName="Labelled"))["LastName"]
    org.sandbox.fixed["/services/Soap/m/59.0"] = lambda: web.Response(
        text=f"<a>{token}</a>", content_type="text/xml"
    )
    assert token in send(org, "m", "<readMetadata><type>CustomLabel</type></readMetadata>").text


def test_every_call_of_the_metadata_wsdl_is_known_with_its_arguments():
    wsdl = etree.parse(Path(simple_salesforce.__file__).with_name("metadata.wsdl"))
    names = [operation.get("name") for operation in wsdl.iterfind("{*}portType/{*}operation")]
    assert "deploy" in names
    for name in names:
        arguments = wsdl.iterfind(f"{{*}}types/{{*}}schema/{{*}}element[@name='{name}']//{{*}}element")
        assert {each.get("name") for each in arguments} <= CALLS[SoapApi.METADATA][name].keys()
