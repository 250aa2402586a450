"""Failures that a test orders with `Sandbox.fail_next`, each in the shape of the API that was called."""

import re
from dataclasses import dataclass

from aiohttp import web

from cpod.sandbox.bulk import v1
from cpod.sandbox.org.errors import ApiError
from cpod.sandbox.soap.http import fault_response

# By HTTP status: the code in REST and SOAP, the code in Bulk API 1.0, and the message.
_ERRORS = {
    401: ("INVALID_SESSION_ID", "InvalidSessionId", "Session expired or invalid"),
    403: ("REQUEST_LIMIT_EXCEEDED", "ExceededQuota", "TotalRequests Limit exceeded."),
    404: ("NOT_FOUND", "InvalidUrl", "The requested resource does not exist"),
    503: ("SERVER_UNAVAILABLE", "Unknown", "Server temporarily unavailable. Please try again later."),
}
_UNKNOWN = ("UNKNOWN_EXCEPTION", "Unknown", "An unexpected error occurred.")


@dataclass(eq=False)
class Failure:
    """An error with which the next `times` requests that match are answered."""

    method: str
    target: re.Pattern[str]
    status: int
    after_saving: bool
    times: int

    def matches(self, request: web.Request) -> bool:
        return request.method == self.method and self.target.search(request.raw_path) is not None

    def response(self, request: web.Request) -> web.Response:
        code, bulk_code, message = _ERRORS.get(self.status, _UNKNOWN)
        if request.path.startswith("/services/async/"):
            return v1.error_response(request, ApiError(bulk_code, message), self.status)
        if request.path.startswith("/services/Soap/"):
            flavour = "enterprise" if request.path.startswith("/services/Soap/c/") else "partner"
            return fault_response(ApiError(code, message), flavour, self.status)
        if request.path.startswith("/services/oauth2/"):
            return web.json_response(
                {"error": code.lower(), "error_description": message}, status=self.status
            )
        return web.json_response([{"message": message, "errorCode": code}], status=self.status)
