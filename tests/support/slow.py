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
    "tests/admin/approvals/test_one_round.py",
    "tests/launch/",
    "tests/admin/keyrings/test_long_history.py",
    "tests/org/doctor/test_live.py",
    "tests/org/erasure/test_person.py",
    "tests/org/erasure/test_copies.py",
    "tests/admin/proofs/test_one_request.py",
    "tests/org/migration/test_journal.py",
    "tests/org/migration/test_erasure_during_a_job.py",
    "tests/system/histories/",
    "tests/compatibility/test_custodians.py",
    "tests/compatibility/test_key_tree.py",
    "tests/proxy/http/test_memory.py",
    "tests/admin/backup/test_lost_host",
    "tests/keystore/services/",
    "tests/org/migration/test_end_to_end.py",
    "tests/org/migration/test_changes_during_a_job.py",
    "tests/org/erasure/test_lost_replies.py",
    "tests/org/erasure/test_deployments.py",
    "tests/system/differential/",
    "tests/system/custodians/test_five_stores.py",
    "tests/system/custodians/test_production_guide.py",
    "tests/admin/keyrings/test_forks.py",
    "tests/admin/keyrings/test_old_catalogs.py",
    "tests/admin/keyrings/test_rewritten_records.py",
    "tests/admin/keyrings/test_sealed.py",
    "tests/admin/erasure/test_model.py",
    "tests/admin/rotation/test_rotation.py::test_a_crash_at_any_step",
    "tests/catalog/postgres/test_failover.py",
    "tests/catalog/postgres/test_two_proxies.py",
    "tests/catalog/postgres/test_move_and_restore.py",
    "tests/catalog/postgres/test_old_catalogs.py",
    "tests/proxy/process/test_workers.py",
    "tests/org/migration/test_changed.py",
    "tests/org/scan/test_changed.py",
    "tests/org/scan/test_guide.py",
    "tests/auth/operators/test_guide.py",
    "tests/admin/backup/test_cure.py",
    "tests/benchmarks/",
    "tests/test_isolation.py::test_a_seed_fixes",
)
