"""Salesforce's errors, before any API has given them a shape."""


class ApiError(Exception):
    """An error with Salesforce's code and message.

    If `fields` is None, a REST reply leaves that member out.
    """

    def __init__(self, code: str, message: str, fields: list[str] | None = None, status: int = 400) -> None:
        super().__init__(code)
        self.code = code
        self.message = message
        self.fields = fields
        self.status = status


class SeveralMatches(ApiError):
    """A key that is not unique named more than one record."""

    def __init__(self, field: str, ids: list[str]) -> None:
        message = f"{field}: more than one record found for external id field: [{', '.join(ids)}]"
        super().__init__("DUPLICATE_EXTERNAL_ID", message, [field])
        self.ids = ids


def not_found() -> ApiError:
    return ApiError("NOT_FOUND", "The requested resource does not exist", status=404)


def malformed_query(message: str) -> ApiError:
    return ApiError("MALFORMED_QUERY", message)


def json_parser_error(message: str) -> ApiError:
    return ApiError("JSON_PARSER_ERROR", message)
