"""SOAP calls written by hand, for the proxy or the sandbox."""

from lxml import etree

PARTNER = "/services/Soap/u/59.0"
ENTERPRISE = "/services/Soap/c/59.0"
HEADERS = {"Content-Type": "text/xml", "SOAPAction": '""'}


def envelope(call, headers="", *, session="sandbox-token", flavour="partner"):
    return (
        '<e:Envelope xmlns:e="http://schemas.xmlsoap.org/soap/envelope/" '
        f'xmlns="urn:{flavour}.soap.sforce.com" xmlns:o="urn:sobject.{flavour}.soap.sforce.com" '
        'xmlns:i="http://www.w3.org/2001/XMLSchema-instance" xmlns:x="http://www.w3.org/2001/XMLSchema">'
        f"<e:Header><SessionHeader><sessionId>{session}</sessionId></SessionHeader>{headers}</e:Header>"
        f"<e:Body>{call}</e:Body></e:Envelope>"
    )


def record(object_name, inner="", *, tag="sObjects", **fields):
    members = "".join(f"<{name}>{value}</{name}>" for name, value in fields.items())
    return f"<{tag}><type>{object_name}</type>{members}{inner}</{tag}>"


def texts(reply, name):
    return [element.text for element in etree.fromstring(reply.content).iter(f"{{*}}{name}")]


def fault(reply):
    assert reply.status_code == 500, reply.text
    return texts(reply, "faultcode")[0].removeprefix("sf:")
