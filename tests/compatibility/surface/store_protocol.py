"""How a store answers each method of the protocol, called over mutual TLS as the released proxy calls it."""

import json
import socket
import ssl
from contextlib import contextmanager

from tests.compatibility.frozen import read_json
from tests.compatibility.programs import Custodians
from tests.compatibility.surface.json_shapes import add_shape


def describe_store_protocol(copy):
    """Takes a copy of the custodians' deployment. Its third store has yet to hear of the revocation."""
    proof = read_json(copy.source / "revocation-proof.json")
    (generation,) = proof["generations"]
    revoked = generation["manifest"]["entry"]
    receipts = [logged["entry"] for logged in generation["receipts"]]
    (order,) = (logged["entry"] for logged in proof["events"] if logged["entry"]["type"] == "cpod/order/v1")
    policy_id = copy.facts["policy_ids"]["contacts"]
    surface = {}

    with Custodians(copy) as stores:
        stores.fragment_file("custodian-3", revoked["key_id"]).unlink()
        for name in ("custodian-1", "custodian-3"):
            stores.start(name)

        with _connected(copy, stores, "custodian-1", surface) as call:
            (live,) = call("manifests", policy_ids=[policy_id])
            key_id = live["key_id"]
            both = [key_id, revoked["key_id"]]
            fragment = call("acquire", key_id=key_id, holder="proxy-1", seconds=5.0)["fragment"]
            call("acquire", "of a destroyed key", key_id=revoked["key_id"], holder="proxy-1", seconds=5.0)
            call("put", manifest=live, fragment=fragment)
            call("renew", key_ids=both, holder="proxy-1", seconds=5.0)
            call("lease_remaining", key_id=key_id)
            call("release", key_ids=[key_id], holder="proxy-1")
            call("inspect", key_id=key_id)
            call("inspect", "of a destroyed key", key_id=revoked["key_id"])
            call("destroy", manifest=revoked, order=order)
            call("catch_up", manifest=revoked, evidence=receipts)
            call("leases_ended", key_id=revoked["key_id"])
            call("challenge", manifest=revoked, nonce="chosen-by-the-auditor-0002")
            (schedule,) = call("terms", policy_ids=[policy_id])
            call("set_term", term=schedule)
            call("clock")
            call("set_roster", chain=copy.facts["rosters"])
            call("rosters")
            log = call("witnessed", start=0, limit=1000)
            call("witness", checkpoint=log["checkpoint"], start=0, hashes=log["hashes"])

        with _connected(copy, stores, "custodian-3", surface) as call:
            call("destroy", "of a missing fragment", manifest=revoked, order=order)
    return surface


@contextmanager
def _connected(copy, stores, name, surface):
    """Yields a function that calls a method, adds the answer to `surface` and returns its result."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname = False
    context.load_cert_chain(copy.home / "tls" / "store-client.pem")
    context.load_verify_locations(
        cadata=bytes.fromhex(read_json(copy.folder / name / "card.json")["certificate"])
    )

    def call(method, case="", /, **arguments):
        request = json.dumps({"type": "cpod/call/v1", "method": method, "arguments": arguments}).encode()
        stream.write(len(request).to_bytes(4) + request)
        stream.flush()
        answer = json.loads(stream.read(int.from_bytes(stream.read(4))))
        label = f"{method}({','.join(arguments)}) {case}".strip()
        add_shape(surface, label, answer)
        if "error" in answer:  # A released proxy tells refusals apart by their words.
            surface[f"{label} error"]["text"] = answer["error"]
        assert case or "result" in answer, f"{label} is refused: {answer}"
        return answer.get("result")

    with (
        socket.create_connection(("127.0.0.1", stores.ports[name]), 60) as plain,
        context.wrap_socket(plain) as connection,
        connection.makefile("rwb") as stream,
    ):
        yield call
