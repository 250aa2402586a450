"""Erasing again a record that only a lost catalog had bound and erased."""

import json

from tests.support.people import person


def test_a_record_that_a_lost_catalog_erased_is_not_called_unknown(stack, erase):
    stack.create("Contact", **person("Bob"))  # It opens the key page, which the backup then has.
    old = json.loads(stack.cpod("backup", "--json").stdout)["file"]
    ann = stack.create("Contact", **person("Ann"))
    erase("Contact", ann, "--now")
    stack.stop()
    for file in stack.home.glob("catalog.db*"):
        file.unlink()
    stack.cpod("restore", old, "--yes")
    stack.start()

    blind = stack.cpod("erase", "Contact", ann, "--yes", "--no-org", "--no-wait", check=False)
    assert blind.returncode == 1 and "may have been erased since the backup" in blind.stdout
    result = erase("Contact", ann, "--now")
    assert (result["already_erased"], result["unknown"]) == ([ann[:15]], [])
    assert stack.read("Contact", ann)["Description"] is None
