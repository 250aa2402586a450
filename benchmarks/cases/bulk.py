"""Bulk API 2.0 files. The upstream serves the last upload as the export, so both ways are checked."""

import json
import subprocess

from benchmarks import fixtures, payloads
from benchmarks.load import Call, once
from benchmarks.rig import Rig

ROW_BYTES = 200
_WIDE_ROW_BYTES = 2500  # With narrower rows, 100 MB would pass Salesforce's limit once sealed.


def upload_of(file: bytes) -> Call:
    return Call("PUT", f"{payloads.JOB}/batches", file, 201, media_type="text/csv")


def _both_ways(file: bytes) -> dict[str, Call]:
    return {"upload": upload_of(file), "download": Call("GET", payloads.EXPORT, answer=file)}


async def bulk(rig: Rig) -> None:
    """A CSV file up and down."""
    file, cpod = rig.scratch / "rows.csv", await rig.cpod()
    file.write_bytes(payloads.csv_file(rig.size(30_000, 5000), ROW_BYTES))
    await once(cpod.address, upload_of(payloads.csv_file(10, ROW_BYTES)))
    for _ in range(rig.size(3, 2)):
        for way, call in _both_ways(file.read_bytes()).items():
            await rig.measure(cpod, iter([call]), 1, 0, way)
        if rig.with_rivals:
            command = [fixtures.peer_python(), "-m", "benchmarks.rivals.envelope", file]
            for way, seconds in json.loads(subprocess.check_output(command, cwd=fixtures.ROOT)).items():
                rig.note(f"tink {way}/ms", 1000 * seconds)


async def memory(rig: Rig) -> None:
    """Peak memory with a CSV file of 10 MB and of 100 MB."""
    cpod = await rig.cpod()
    for name, megabytes in zip(("small", "large"), rig.size((10, 100), (2, 20)), strict=True):
        file = payloads.csv_file(megabytes * 1_000_000 // _WIDE_ROW_BYTES, _WIDE_ROW_BYTES)
        for way, call in _both_ways(file).items():
            cpod.restart()
            await rig.measure(cpod, iter([call]), 1, 0, f"{way} {name}")
            rig.note(f"cpod {way} {name}/peak_mb", cpod.server.peak_megabytes())
