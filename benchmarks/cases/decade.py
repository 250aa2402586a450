"""Whole commands on a policy that has had 100 erasures a day for ten years."""

import asyncio
import shutil
from dataclasses import replace
from pathlib import Path

from benchmarks import fixtures, long_history, payloads
from benchmarks.fixtures import Contents
from benchmarks.payloads import OBJECT
from benchmarks.rig import Rig
from benchmarks.wire import WrongAnswer

_REFERENCE = "timed"


def time_commands(rig: Rig, name: str, home: Path) -> None:
    """Takes a policy through one more erasure and then to its end. `cpod proof` verifies what it writes."""
    policy, record_id = fixtures.policy_name(), payloads.record_id(next(long_history.list_unerased(home)))

    def run(work: str, *arguments: object):
        return rig.time_command(f"{name} {work}", home, *arguments)

    def prove(work: str, *options: str) -> None:
        run(work, "proof", policy, *options, "--out", home / work)
        rig.note(f"{name} {work}/kb", (home / work / "proof.json").stat().st_size / 1000)

    run("backup", "backup")
    shown = run("erase", "erase", OBJECT, record_id, "--now", "--yes", "--reference", _REFERENCE)
    if [rotation["erased"] for rotation in shown["rotations"]] != [1]:
        raise WrongAnswer(f"The erasure is not final: {shown['rotations']}")
    run("status", "status")
    run("upkeep", "upkeep")
    prove("request proof", "--request", _REFERENCE)
    shown = run("revoke", "revoke", policy, "--now", "--yes")
    if [each["state"] for each in shown["policies"]] != ["destroyed"]:
        raise WrongAnswer(f"The revocation failed: {shown}")
    prove("policy proof")


async def decade(rig: Rig) -> None:
    """Commands and proofs after one erasure, and after 365,000."""
    contents = Contents(records=70_000)
    erasures, in_full = rig.size(365_000, 36_500), rig.size(4000, 400)
    homes = {
        "short": await asyncio.to_thread(fixtures.home, rig.cache, replace(contents, erasures=1)),
        "long": await asyncio.to_thread(long_history.home, rig.cache, contents, erasures, in_full),
    }
    for name, original in homes.items():
        home = rig.copy(original)
        time_commands(rig, name, home)
        shutil.rmtree(home)
