"""Runs Spin on model/key_tree.pml. docs/dev/model.md says what the searches cover."""

import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest

MODEL = Path(__file__).parents[2] / "model" / "key_tree.pml"

FINAL = "an erasure is final"
ADOPTS = "a copy can adopt after an erasure"
LACKS_PAGES = "a catalog has adopted and lacks pages"
LOST_PAGES = "a copy has lost pages"
RACE = "two rotations destroy"

# The settings of each search, and the states that it must come upon.
SEARCHES = {
    "SCENARIO=BACKUP STEPWISE=1 RECOVERY=1": [FINAL, ADOPTS],
    "SCENARIO=RESTORE ERASURE=0": [LACKS_PAGES, LOST_PAGES],
    "SCENARIO=RESTORE PAGES=1 RECOVERY=1": [FINAL, ADOPTS],
    "SCENARIO=FORK": [FINAL, ADOPTS, LACKS_PAGES, LOST_PAGES, RACE],
    "SCENARIO=FORK PAGES=1 STEPWISE=1 RECOVERY=1": [FINAL, RACE],
    "SCENARIO=FORK PAGES=1 ERASURE=0 KEKS=4": [RACE],
    "SCENARIO=FORK PAGES=1 N=1 K=1": [FINAL, RACE],
    "SCENARIO=TRIAL ERASURE=0": [],
}

# For each planted bug, the property that must fail and the settings under which it does.
BUGS = {
    "NO_PUNCTURE": ("no_erased_key_is_reachable", "SCENARIO=BACKUP"),
    "LATE_PAGE_LEFT_OUT": ("no_key_is_lost", "SCENARIO=BACKUP ERASURE=0"),
    "ROW_UNDER_OLD_KEK": ("no_key_is_lost", "SCENARIO=BACKUP ERASURE=0"),
    "DESTROY_BEFORE_PUBLISH": ("earlier_copy_opens", "SCENARIO=BACKUP"),
    "PUBLISH_TO_ONE_STORE": ("earlier_copy_opens", "SCENARIO=BACKUP"),
    "TAKE_ANY_SEQUENCE": ("some_fork_survives", "SCENARIO=FORK PAGES=1 ERASURE=0"),
    "TAKE_WHILE_MARKED": ("some_fork_survives", "SCENARIO=FORK PAGES=1 ERASURE=0"),
    "OBEY_ANY_ORDER": ("some_fork_survives", "SCENARIO=FORK PAGES=1 ERASURE=0"),
    "SPARE_ONLY_THE_NEWEST": ("some_fork_survives", "SCENARIO=FORK PAGES=1 ERASURE=0 KEKS=4"),
    "OLD_KEK_NOT_CHECKED": ("no_erased_key_is_reachable", "SCENARIO=FORK PAGES=1"),
    "NO_SECOND_LOOK": ("no_erased_key_is_reachable", "SCENARIO=FORK PAGES=1"),
    "LOOK_BEFORE_DEATH": ("no_erased_key_is_reachable", "SCENARIO=FORK PAGES=1 KEKS=4"),
    "LOOK_AT_ONE_STORE": ("no_erased_key_is_reachable", "SCENARIO=FORK PAGES=1 N=1 K=1"),
    "ABANDONED_KEK_SPARED": ("no_erased_key_is_reachable", "SCENARIO=RESTORE PAGES=1"),
    "SECOND_KEYRING": ("no_key_is_lost|earlier_copy_opens", "SCENARIO=RESTORE ERASURE=0"),
    "ADOPT_WITHOUT_PAGE": ("no_key_is_lost", "SCENARIO=RESTORE ERASURE=0"),
    "ADOPT_ONLY_NEWER": ("can_finish", "SCENARIO=RESTORE PAGES=1 RECOVERY=1"),
    "ADOPT_AND_RESUME": ("no_erased_key_is_reachable", "SCENARIO=RESTORE PAGES=1"),
    "FINAL_WITHOUT_PAGES": ("no_erased_key_is_reachable", "SCENARIO=FORK"),
    "MERGE_DURING_ROTATION": ("no_key_is_lost", "SCENARIO=RESTORE ERASURE=0"),
    "UPKEEP_AFTER_ADOPTION": ("no_key_is_lost", "SCENARIO=TRIAL ERASURE=0"),
    "UPKEEP_WHILE_BEHIND": ("no_key_is_lost", "SCENARIO=TRIAL ERASURE=0"),
    "SEQUENCE_FROM_CATALOG": ("can_finish", "SCENARIO=RESTORE PAGES=1 RECOVERY=1"),
    "NEVER_REPLACE": ("can_finish", "SCENARIO=RESTORE PAGES=1 RECOVERY=1"),
}

# T_REVERSE only changes the order of the search, to one that comes upon the planted bugs sooner.
COMPILER_OPTIONS = ["-w", "-DSAFETY", "-DNOREDUCE", "-DT_REVERSE", "-DMEMLIM=1024"]
LARGE = {"SCENARIO=FORK", "SCENARIO=FORK PAGES=1 ERASURE=0 KEKS=4"}  # Optimising these repays its time.


@pytest.fixture
def search(tmp_path):
    """A function that searches the model with the given settings, and returns what pan prints."""
    if not (shutil.which("spin") and shutil.which("gcc")):
        if os.environ.get("CPOD_REQUIRE_SPIN") == "1":
            pytest.fail("CPOD_REQUIRE_SPIN is set, but spin or gcc is not installed.")
        pytest.skip("needs spin and gcc")

    def run(*command):
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    def run_search(settings, *pan_options):
        shutil.copy(MODEL, tmp_path)
        run("spin", *(f"-D{setting}" for setting in settings.split()), "-a", MODEL.name)
        level = "-O1" if settings in LARGE else "-O0"
        run("gcc", level, *COMPILER_OPTIONS, "-o", "pan", "pan.c")
        return run("./pan", "-w21", *pan_options)

    return run_search


def is_exhaustive(output):
    """Whether pan visited every state. It prints "errors: 0" and exits with 0 even if it did not."""
    limits = ("Search not completed", "max search depth too small", "MEMLIM", "out of memory")
    return "Full statespace search" in output and not any(limit in output for limit in limits)


@pytest.mark.parametrize("settings", SEARCHES)
def test_the_properties_hold_and_the_good_states_exist(search, settings):
    output = search(settings)
    print(output)  # `pytest -rP` shows the number of states.
    assert re.search(r"errors: 0$", output, re.MULTILINE), output
    assert is_exhaustive(output), output
    unreached = output.partition("unreached in proctype observer")[2]
    assert unreached, output
    for example in SEARCHES[settings]:
        assert f'"{example}"' in MODEL.read_text()
        assert example not in unreached


@pytest.mark.parametrize("bug", BUGS)
def test_a_planted_bug_fails_its_property(search, bug):
    failing, settings = BUGS[bug]
    output = search(f"{settings} BUG={bug}")
    assert re.search(f"assertion violated ({failing}) ", output), output


def test_a_search_that_is_cut_short_and_a_state_that_does_not_exist_are_noticed(search):
    output = search("SCENARIO=BACKUP PAGES=1", "-m10")
    assert "errors: 0" in output
    assert not is_exhaustive(output)
    assert LOST_PAGES in output.partition("unreached in proctype observer")[2]


def test_every_planted_bug_is_run():
    section = MODEL.read_text().partition("Planted bugs")[2].partition("#ifndef BUG")[0]
    assert re.findall(r"#define (\w+)", section) == list(BUGS)
