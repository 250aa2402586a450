import pytest

from tests.support.forked import run_cpod


@pytest.mark.parametrize("command", [["trust"], ["checkpoint"], ["store", "invite"], ["policy", "suggest"]])
def test_a_folder_is_not_taken_for_a_file(tmp_path, command):
    done = run_cpod(*command, "--out", "dir/", "--home", "home", cwd=tmp_path)
    assert (done.returncode, list(tmp_path.iterdir())) == (2, [])
    assert "dir/ names a folder" in done.stderr
