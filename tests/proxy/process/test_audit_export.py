import json
from datetime import UTC, datetime

import pytest

from cpod.audit.export import AuditCursor, AuditExport
from cpod.catalog import Catalog, access_log
from cpod.home import Home
from cpod_keystore.protocol.formats import Manifest


def exported(stack, *arguments):
    return [json.loads(line) for line in stack.cpod("audit", "export", *arguments).stdout.splitlines()]


def test_a_cursor_gives_each_event_once_and_all_again_if_the_log_differs(_deployment, tmp_path):
    cursor = tmp_path / "cursor"
    first = exported(_deployment, "--cursor", cursor)
    assert [event["position"] for event in first] == list(range(len(first)))
    assert all(event["time"] and event["time"] < "2099" for event in first)
    made = next(event for event in first if event["event"] == "manifest")
    assert made["policy"] == "billing"
    assert Manifest.from_dict(made["statement"]).created_at == made["time"]
    assert exported(_deployment, "--cursor", cursor) == []

    cursor.write_text(json.dumps(json.loads(cursor.read_text()) | {"digest": "00"}))
    assert exported(_deployment, "--cursor", cursor) == first


@pytest.mark.parametrize("text", ["{}", "notes"])
def test_another_file_is_not_taken_for_a_cursor(_deployment, tmp_path, text):
    (tmp_path / "other").write_text(text)
    done = _deployment.cpod("audit", "export", "--cursor", tmp_path / "other", check=False)
    assert (done.returncode, done.stdout, (tmp_path / "other").read_text()) == (1, "", text)


def test_accesses_are_exported_once_their_hour_is_over(_deployment):
    line = access_log.AccessRow("2090-01-01T09:00:00Z", "005", "", "contact.email", "ann@example.com", "", 7)
    cursor, counts = AuditCursor(), []
    with Catalog.open(Home.open(_deployment.home).catalog_url) as catalog:
        with catalog.write() as db:
            access_log.add_counts(db, [line])
        for hour in (9, 10, 11):
            with catalog.read() as db:
                export = AuditExport(db, cursor, datetime(2090, 1, 1, hour, 30, tzinfo=UTC))
                counts.append([event["opened"] for event in export.events() if event["event"] == "access"])
            cursor = export.cursor
    assert counts == [[], [7], []]
