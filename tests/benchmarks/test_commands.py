import subprocess
import sys

import pytest

from benchmarks import release, report
from benchmarks.cases import commands
from benchmarks.fixtures import Contents
from benchmarks.rig import Rig
from benchmarks.wire import WrongAnswer


@pytest.mark.skipif(sys.platform != "linux", reason="the benchmarks need Linux")
async def test_an_erasure_is_timed_and_one_that_left_its_record_readable_is_caught(tmp_path):
    rig, contents = (
        Rig(tmp_path, quick=True, with_rivals=False, cache=tmp_path),
        Contents(records=20, search=True),
    )
    with rig.cleanup:
        home = await rig.copy_of(contents)
        erased = commands.time_erasure(rig, "large", home, 2)
        await commands.check_erasure(rig, home, contents, erased)
        with pytest.raises(WrongAnswer, match="got 200"):
            await commands.check_erasure(rig, home, contents, [*erased, 1])
    assert rig.medians()["large/cpu_ms"] > 0


def test_without_the_history_the_release_is_not_measured(tmp_path, monkeypatch):
    subprocess.run(["git", "init", "--quiet", tmp_path], check=True)
    monkeypatch.setattr(release, "ROOT", tmp_path)
    assert release.source(tmp_path) is None

    result = {"figures": {"large/ms": 9000}, "quick": False, "busy": False, "machine": "Abacus"}
    report.record(tmp_path, "erase", result)
    assert "0.1.0 ÷ cpod | not measured" in (tmp_path / "performance.md").read_text()
