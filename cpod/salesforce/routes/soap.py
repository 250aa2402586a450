"""Routes of the SOAP APIs: partner, enterprise, Metadata, Tooling and Apex."""

from enum import Enum, auto

from cpod.salesforce.routes.model import ID, Route


class SoapKind(Enum):
    """The one kind of SOAP route: the envelope, not the path, says what a call does."""

    CALL = auto()


# After a login the path ends with the org's id, and for the enterprise API perhaps a WSDL's too.
ROUTES = (Route("POST", rf"/services/Soap/[ucmTs]/\d+\.\d(/{ID}){{0,2}}", SoapKind.CALL),)
