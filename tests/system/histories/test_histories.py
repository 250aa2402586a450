"""Random histories, judged by an oracle that does not trust the catalog.

The oracle keeps every token that the org ever stored, and knows its value and the records that had it. After
each round's rotation it tries them all, with the pages, the keyrings and every key that the stores give.

- Once `erase` with a login has exited with 0, no token of any version of the record opens, even with every
  earlier copy of the catalog. Nor does any of the records that were merged or converted with it. The org and
  its field history hold none of their values in the clear, and a copy that `migrate` re-encrypted was named.
  In a call for many histories that exits with 1, this holds for each history of which it reports nothing.
- Every other token opens to its value with the present catalog, whatever the exit code. So does one that an
  erased record had, if another record has it now. The proxy shows just what opens, and no command changes a
  value.
- `erase` names as a copy only a record that had another's token, and as linked only one that was merged or
  converted with a re-encrypted copy. With a login, it calls no write unsettled once all jobs have run, and no
  record unknown that has a live token under a known key.
- A backup from before all rotations, restored in place of a lost catalog, shows of its own tokens just those
  that open with the last catalog.

These are all of its exemptions. A *walk* is an erasure with a login, or a command that read field history. A
record's key is *known* if a write under it named the record's id or was answered with it, or if a walk came
while the record or its field history had a token under it.

1. A merge or conversion counts only if a reply through the proxy told of it, or a walk came while the org
   showed it, and only until a walk finds it undone. If a token was copied, and its key is known on some
   records and not on another, then that record's erasure need not destroy the key, and that record's past
   versions under the key may die with the others'.
2. A token may die if, at a walk, its key is known on no record: its reply was lost, and it was overwritten or
   purged without a trace. It must die with its record all the same.
3. A past version that was in the clear, and that is in neither the record nor its field history, is ignored.
4. With `--copies erase`, a record that the output names may lose what it has under the erased keys, as long
   as it truly had a token in common with another record. One that `migrate` re-encrypted may lose all.
5. With `--copies keep`, such a record may lose only its past versions under those keys.
6. Without a login, exit 0 covers only the tokens that were made for the named record, and a copy that the
   last walk did not see may die unnamed.
7. After `restore --force`, tokens that are newer than the backup may be unreadable.
8. A write that was waiting in a Bulk job when its record was erased may die, whenever its key is found.

Exemptions 1, 2 and 4 to 6 end at the next rotation: a token that still opens then must go on opening,
unless it was written for a record that has been erased since.
"""

from collections import Counter

import pytest

from tests.system.histories.cohort import Cohort, describe
from tests.system.histories.model import History
from tests.system.histories.planted import VERDICTS
from tests.system.histories.site import built


def test_erased_values_never_open_and_all_others_do(tmp_path):
    seed, counts = 1, Counter()
    plan = [{"kill", "paused jobs", "upkeep", "restore"}, {"no field history", "migrate"}]
    with built(tmp_path) as site:
        failures = Cohort(site, seed, 40, counts, plan, persons=1).run()

    assert not failures, "\n\n".join(describe(seed, history) for history in failures)
    assert counts["histories with a complete erasure by login"] >= 25
    assert counts["erasures that erased copies"] and counts["erasures that kept copies"]
    assert min(counts["tokens judged: erased"], counts["tokens judged: open"]) >= 100
    assert min(counts[f"tokens read from an old backup: {fate}"] for fate in ("open", "gone")) >= 10


@pytest.mark.parametrize(("merged_into", "findings"), [("copy", []), ("source", ["stranger"])])
def test_only_a_record_that_is_linked_to_a_reencrypted_copy_may_be_named_so(merged_into, findings):
    history = History(0, key_of=lambda stored: stored)
    history.held |= {"source": {"token"}, "copy": {"token"}}
    history.links["merged"].add(merged_into)
    history.note_named({"copy": "reencrypted", "merged": "linked"})
    assert list(history.findings) == findings


@pytest.mark.parametrize("plant", VERDICTS)
def test_a_planted_fault_is_caught_and_its_history_is_told(tmp_path, plant):
    with built(tmp_path) as site, plant():
        failures = Cohort(site, 1, 12, Counter(), [set()], persons=0).run()

    caught = [history for history in failures if VERDICTS[plant] in history.findings]
    assert caught
    assert all(part in describe(1, caught[0]) for part in ("Seed 1", "saved as", "cpod rotate"))
