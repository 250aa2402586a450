"""Times opening a warm page of query results, beside the AES-SIV calls that it cannot do without."""

import asyncio
import base64
import json
import math
import statistics
import tempfile
import time
from collections.abc import Awaitable, Callable
from functools import partial
from pathlib import Path

from cpod.config import Config
from cpod.crypto.tokens import KEY_REF, ORIGIN_TAG
from cpod.home import Home
from cpod.keys.apply import apply_files
from cpod.keys.initialise import init_home
from cpod.keys.manager import KeyManager
from cpod.keys.opening import Opener, Tally
from cpod.keys.sealing import RecordKey, Value, seal
from cpod.proxy.scanning import Scanner
from cpod.salesforce.contexts import Json

ROWS = 2000
RUNS = 60
FIELDS = ("CardNumber__c", "SSN__c", "Notes__c")
POLICY = f"policy: bench\nobjects:\n  Billing__c:\n    fields: [{', '.join(FIELDS)}]\n"


def page(cells: list[str]) -> bytes:
    records = [
        {
            "attributes": {
                "type": "Billing__c",
                "url": f"/services/data/v59.0/sobjects/Billing__c/a{row:017}",
            },
            **dict(zip(FIELDS, cells[3 * row : 3 * row + 3], strict=True)),
        }
        for row in range(ROWS)
    ]
    return json.dumps({"totalSize": ROWS, "done": True, "records": records}, separators=(",", ":")).encode()


async def measure(keys: KeyManager) -> None:
    view = await keys.view()
    (entry,) = view.by_id.values()
    texts = [text for row in range(ROWS) for text in (f"4{row:015}", f"078-05-{row:04}", f"Customer {row}")]
    record_keys = [RecordKey(entry, "Billing__c", f"a{row:014}") for row in range(ROWS)]
    places = [(key, origin) for key in record_keys for origin in view.origins]

    async def sealed(room: float) -> list[bytes]:
        values = [Value(*place, text, room) for place, text in zip(places, texts, strict=True)]
        return await seal(keys, view, values)

    in_place, held = await sealed(math.inf), await sealed(0)
    calls = [
        (
            keys.keyring.ciphers[token[KEY_REF]].decrypt,
            base64.urlsafe_b64decode(token[ORIGIN_TAG.stop : -1]),
            view.associated[token[ORIGIN_TAG]],
        )
        for token in in_place
    ]
    open_tokens = partial(Opener(keys).open, tally=Tally())

    async def ciphers_alone() -> list[bytes]:
        return [decrypt(body, associated) for decrypt, body, associated in calls]

    async def opened(body: bytes) -> bytes:
        return await Scanner(Json(), open_tokens, set).finish(body)

    cases: dict[str, tuple[Callable[[], Awaitable[object]], object]] = {
        "AES-SIV calls alone": (ciphers_alone, [text.encode().ljust(32, b"\xff") for text in texts]),
        "tokens in place": (partial(opened, page([token.decode() for token in in_place])), page(texts)),
        "held references": (partial(opened, page([token.decode() for token in held])), page(texts)),
    }
    times: dict[str, list[float]] = {name: [] for name in cases}
    # The cases take turns, so that other load on the machine falls on all of them alike.
    for _ in range(RUNS):
        for name, (run, expected) in cases.items():
            start = time.perf_counter()
            answer = await run()
            times[name].append(1000 * (time.perf_counter() - start))
            if answer != expected:
                raise SystemExit(f"Wrong answer: {name}")
    floor = min(times["AES-SIV calls alone"])
    for name, taken in times.items():
        best, median = min(taken), statistics.median(taken)
        print(f"{name:20} best {best:6.2f} ms  median {median:6.2f} ms  {best / floor:.2f}x")


async def main(folder: Path) -> None:
    init_home(folder / "home", Config(upstream="http://127.0.0.1:9"))  # Never contacted.
    (folder / "policy.yaml").write_text(POLICY)
    await asyncio.to_thread(apply_files, Home.open(folder / "home"), [folder / "policy.yaml"])
    async with KeyManager(Home.open(folder / "home")) as keys:
        await measure(keys)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        asyncio.run(main(Path(scratch)))
