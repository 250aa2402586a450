"""Request files that operators have saved must stay readable, and their approvals must stay valid."""

import json

import pytest

from cpod.admin.approvals.request import ApprovalRequest, describe_request
from tests.support.paths import ROOT

VECTORS = json.loads((ROOT / "tests/vectors/approvals-v1.json").read_text())


@pytest.mark.parametrize("kind", ["cpod/unprotect/v1", "cpod/erase/v1"])
def test_a_frozen_request_keeps_its_form_subject_and_approvals(kind):
    frozen = VECTORS[kind]
    request = ApprovalRequest.from_json(json.dumps(frozen["request"]))
    assert (request.type, request.statement.type) == ("cpod/approval-request/v1", kind)
    assert json.loads(request.to_json()) == frozen["request"]
    assert (request.subject, request.approvers) == (frozen["subject"], ["ann", "bob"])
    assert "billing" in describe_request(request)[0]
    other = request.statement.model_copy(update={"policy": "other"})
    assert request.model_copy(update={"statement": other}).approvers == []
