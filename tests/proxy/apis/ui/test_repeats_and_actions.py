"""Two things of UI API that the sandbox lacks: idempotent writes, and quick actions in UI API's own form."""

import json
import uuid

import pytest
from aiohttp import web

from cpod.sandbox import Sandbox
from tests.support.stack import CONTACTS, deployed, error_code


class ScriptedSandbox(Sandbox):
    """Gives a request that repeats an Idempotency-Key the `repeat` reply, and keeps the bodies of actions."""

    def app(self):
        self.keys, self.actions = set(), []

        @web.middleware
        async def scripted(request, handler):
            if "/perform-quick-action/" in request.path:
                self.actions.append(await request.text())
                return web.json_response({"id": "003000000000777AAA", "isCreated": True, "isSuccess": True})
            if (key := request.headers.get("Idempotency-Key")) and key in self.keys:
                return self.repeat
            self.keys.add(key)
            return await handler(request)

        app = super().app()
        app.middlewares.insert(0, scripted)
        return app


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    with deployed(
        tmp_path_factory.mktemp("repeats"), CONTACTS, sandbox=ScriptedSandbox(record=True)
    ) as stack:
        yield stack


def create(stack, key):
    record = {"apiName": "Contact", "fields": {"LastName": "Onlyonce"}}
    return stack.call("POST", "ui-api/records", json=record, headers={"Idempotency-Key": key})


def test_a_repeated_create_is_not_advised_to_use_a_new_key(stack):
    key = str(uuid.uuid4())
    record_id = create(stack, key).json()["id"]
    stack.sandbox.repeat = web.json_response([{"message": "Use a new key."}], status=422)
    assert error_code(create(stack, key)) == (422, "CPOD_ALREADY_SENT")
    assert stack.read("Contact", record_id)["LastName"] == "Onlyonce"


def test_a_replayed_reply_leaves_the_record_its_own_key(stack):
    key = str(uuid.uuid4())
    record_id = create(stack, key).json()["id"]
    first = stack.call("GET", f"ui-api/records/{record_id}?fields=Contact.LastName", direct=True).json()
    stack.sandbox.repeat = web.json_response(first, status=201)
    assert create(stack, key).json()["fields"]["LastName"]["value"] == "Onlyonce"
    stack.call("PATCH", f"sobjects/Contact/{record_id}", json={"LastName": "Onlyonce"})
    assert stack.stored("Contact", record_id)["LastName"] == first["fields"]["LastName"]["value"]


def test_a_quick_action_of_ui_api_is_encrypted(stack):
    path = "ui-api/actions/perform-quick-action/Contact.Edit"
    record_id = stack.create("Contact", LastName="Performed")
    body = {"apiName": "Contact", "contextId": record_id, "fields": {"LastName": "Performed"}}
    assert stack.call("PATCH", path, json=body).status_code == 200
    assert error_code(stack.call("PATCH", path, json=body | {"apiName": "Lead"}))[1] == "INVALID_TYPE"
    (sent,) = map(json.loads, stack.sandbox.actions)
    assert sent["fields"]["LastName"] == stack.stored("Contact", record_id)["LastName"] != "Performed"
