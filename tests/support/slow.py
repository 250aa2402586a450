"""The tests that get the marker `slow`, by the start of their ids, and roughly the longest first.

`make test` leaves them out. `pytest --times=FILE` shows what belongs here.
"""

# Started late, these would run on alone for minutes.
STARTED_FIRST = (
    "tests/system/faults/test_runs.py",
    "tests/system/deploy/test_topology.py",
)
SLOW = (
    *STARTED_FIRST,
    "tests/model/",
    "tests/system/histories/",
    "tests/system/differential/",
    "tests/admin/keyrings/test_forks.py",
    "tests/admin/keyrings/test_old_catalogs.py",
    "tests/admin/erasure/test_model.py",
    "tests/admin/rotation/test_rotation.py::test_a_crash_at_any_step",
    "tests/org/migration/test_end_to_end.py",
    "tests/org/migration/test_journal.py",
    "tests/org/migration/test_changed.py",
    "tests/org/erasure/test_deployments.py",
    "tests/system/custodians/",
    "tests/catalog/postgres/",
    "tests/proxy/http/test_memory.py",
    "tests/benchmarks/",
)
