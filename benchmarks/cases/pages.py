"""A query page of 2,000 records with three protected fields each."""

import itertools
import time
from urllib.parse import quote_plus

from cryptography.hazmat.primitives.ciphers.aead import AESSIV

from benchmarks import payloads
from benchmarks.fixtures import Contents
from benchmarks.load import Call
from benchmarks.payloads import DATA, FIELDS, OBJECT
from benchmarks.rig import Contender, Rig
from benchmarks.wire import WrongAnswer

_ROWS = 2000
_SHORT_FIELD = 32  # No token fits, so the catalog holds them.
_QUERY = f"{DATA}/query?q=" + quote_plus(f"SELECT Id, Name, Account__c, {', '.join(FIELDS)} FROM {OBJECT}")


async def _stocked(contender: Contender) -> Call:
    stored = await contender.write(_ROWS)
    if stored[0][FIELDS[0]].startswith("cpod0") != (contender.name == "held"):
        raise WrongAnswer(f"The page of {contender.name} has the wrong kind of token.")
    await contender.stock({_QUERY: payloads.page(stored)})
    return Call("GET", _QUERY, answer=payloads.page({number: payloads.record(number) for number in stored}))


async def _both_kinds(rig: Rig) -> list[Contender]:
    return [await rig.cpod(), await rig.cpod("held", field_length=_SHORT_FIELD)]


def _time_ciphers(rig: Rig) -> None:
    associated, calls, texts = [b"cpod token v1:billing__c.cardnumber__c"], [], []
    for number in range(_ROWS):
        cipher = AESSIV(AESSIV.generate_key(512))
        for text in payloads.protected(number).values():
            texts.append(text.encode().ljust(32, b"\xff"))
            calls.append((cipher.decrypt, cipher.encrypt(texts[-1], associated)))
    for _ in range(20):
        started = time.perf_counter()
        opened = [decrypt(body, associated) for decrypt, body in calls]
        rig.note("ciphers/ms", 1000 * (time.perf_counter() - started))
        if opened != texts:
            raise WrongAnswer("AES-SIV gave a wrong answer.")


async def page(rig: Rig) -> None:
    """A warm page, with tokens in place and held."""
    contenders = [*await _both_kinds(rig), *await rig.rivals("bare", "peer")]
    calls = {each: itertools.repeat(await _stocked(each)) for each in contenders}
    _time_ciphers(rig)
    await rig.race(calls, 1)
    _time_ciphers(rig)


async def restart(rig: Rig) -> None:
    """The same page as a new process's first request."""
    contenders = await _both_kinds(rig)
    if rig.with_rivals:
        contenders.append(await rig.cpod("rsa", Contents(keys_per_wrap=1)))
    calls = {each: await _stocked(each) for each in contenders}
    for _ in range(rig.size(3, 1)):
        for contender, call in calls.items():
            contender.restart()
            await rig.measure(contender, iter([call]), 1, 0)
