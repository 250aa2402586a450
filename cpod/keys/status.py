"""How each policy and its key stand. Works while stores are down."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

from cpod.errors import CpodError
from cpod.home import Home
from cpod.keys.catalog import Catalog
from cpod.keys.catalog.policies import PolicyRow, State, count_records, list_policies
from cpod.keys.custody import Custody, Holding, Manifest
from cpod.policy import Policy
from cpod_keystore.statements import Malformed


@dataclass(frozen=True, slots=True)
class KeyStatus:
    state: State  # What the stores' signed receipts show, if that is further on than the catalog.
    k: int
    n: int
    stores: Mapping[str, Holding]

    @property
    def reachable(self) -> int:
        return sum(holding == Holding.HELD for holding in self.stores.values())

    @property
    def margin(self) -> int:
        """How many more fragments can go before the key is out of reach. Negative once it is."""
        return self.reachable - self.k


@dataclass(frozen=True, slots=True)
class PolicyStatus:
    policy: Policy
    key: KeyStatus
    recorded_state: State
    records: Mapping[str, int]  # By lower-case object name.


def read_status(home: Home) -> list[PolicyStatus]:
    with Catalog.open(home.catalog_url) as catalog, catalog.read() as db:
        rows = [(row, count_records(db, row.id)) for row in list_policies(db)]
    with Custody.open(home) as custody:
        return [
            PolicyStatus(Policy.from_json(row.document), survey_key(custody, row), row.state, records)
            for row, records in rows
        ]


def survey_key(custody: Custody, row: PolicyRow) -> KeyStatus:
    try:
        manifest = Manifest.from_json(row.manifest or "")
    except Malformed:
        raise CpodError(f"The catalog's record of the key of {row.name} is damaged. Restore it.") from None
    stores = custody.survey(manifest)
    counts = Counter(stores.values())
    state = row.state
    if state == State.ACTIVE and counts[Holding.DESTROYED] >= manifest.receipts_needed:
        state = State.DESTROYED
    elif state == State.ACTIVE and counts[Holding.DESTROYED]:
        state = State.REVOKING
    return KeyStatus(state, manifest.k, manifest.n, stores)
