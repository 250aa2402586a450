"""A key of which too few fragments are within reach, and whether that may be only an outage."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from cpod.admin.offsite.kits import STORES_FOLDER
from cpod.stores.cluster import FragmentState, StoreCluster
from cpod_keystore.protocol.formats import Manifest


@dataclass(frozen=True, slots=True)
class Shortage:
    """What the stores of such a key have. As text, it completes a sentence about the key."""

    key: Manifest
    states: Mapping[str, FragmentState]
    outages: Sequence[str]
    may_be_outage: bool  # The stores that are silent, and not lost, would make up the number.

    def __str__(self) -> str:
        lacking = [f"{store} ({has})" for store, has in self.states.items() if has != FragmentState.PRESENT]
        why = "".join(f" A store is out of reach: {reason}." for reason in self.outages)
        advice = (
            "Nothing is known to be lost. Check those stores and their key services, and try again."
            if self.may_be_outage
            else "Bring the stores back, or look for another recovery kit."
        )
        return (
            f"it needs {self.key.k} fragments, and the stores within reach have {self.key.n - len(lacking)}. "
            f"Lacking: {', '.join(lacking)}.{why} {advice}"
        )


def find_shortage(
    cluster: StoreCluster, key: Manifest, states: Mapping[str, FragmentState], outages: Sequence[str]
) -> Shortage | None:
    """Judges what `inspect_fragments` returned. None if there are enough fragments."""
    present = list(states.values()).count(FragmentState.PRESENT)
    if present >= key.k:
        return None
    silent = sum(
        states.get(store.identity.id) is FragmentState.UNREACHABLE
        for store in cluster.identity.registry().stores
        if store.endpoint or (cluster.home.path / STORES_FOLDER / store.identity.id).exists()
    )
    return Shortage(key, states, outages, may_be_outage=present + silent >= key.k)
