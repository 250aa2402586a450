"""One store with one fragment and a clock that the test sets, and no cpod around it."""

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from cpod_keystore import disk
from cpod_keystore.folder import FolderStore
from cpod_keystore.protocol.formats import (
    DestructionSchedule,
    Manifest,
    Order,
    Placement,
    Receipt,
    commitment_to,
)
from cpod_keystore.protocol.statements import public_hex, time_of

KEY = "ab" * 32
FRAGMENT = bytes(range(1, 200))
START = 2_000_000_000
DEPLOYMENT, STRANGER = Ed25519PrivateKey.generate(), Ed25519PrivateKey.generate()


def term(sequence, destroy_in, issued_in=0, policy_id="p"):
    """Times are seconds after START."""
    destroy_at = destroy_in and time_of(START + destroy_in)
    return DestructionSchedule(
        policy_id=policy_id,
        sequence=sequence,
        reason=destroy_at and "expiry",
        suspend_at=None,
        destroy_at=destroy_at,
        issued_at=time_of(START + issued_in),
    ).signed(DEPLOYMENT)


class Stocked:
    def __init__(self, folder, **options):
        self.folder = folder
        self.elapsed = 0
        FolderStore.create(folder, "one", public_hex(DEPLOYMENT), **options)
        self.store = FolderStore(
            folder, passphrase=options.get("passphrase"), clock=lambda: START + self.elapsed
        )
        place = Placement(
            store="one",
            public_key=self.store.identity().public_key,
            index=1,
            commitment=commitment_to(FRAGMENT),
        )
        self.manifest = Manifest(
            policy_id="p",
            policy="billing",
            generation=1,
            previous=None,
            key_id=KEY,
            algorithm="rsa-3072",
            k=1,
            n=1,
            placements=(place,),
            created_at=time_of(START),
        ).signed(DEPLOYMENT)
        self.order = Order(
            policy_id="p", reason="revocation", manifests=(self.manifest.digest(),), ordered_at=time_of(START)
        ).signed(DEPLOYMENT)
        self.file = folder / "keys" / f"{KEY}.fragment"
        self.put(self.manifest)
        self.sealed = self.file.read_bytes()

    def next_generation(self, key_id="cd" * 32, policy_id="p"):
        return self.manifest.model_copy(update={"key_id": key_id, "policy_id": policy_id}).signed(DEPLOYMENT)

    def put(self, manifest):
        self.store.put(manifest.to_dict(), FRAGMENT.hex())
        return manifest

    def set(self, term):
        self.store.set_term(term.to_dict())

    def holding(self, key_id=KEY):
        return self.store.inspect(key_id)["holding"]

    def destroy(self, order=None):
        return Receipt.from_dict(self.store.destroy(self.manifest.to_dict(), (order or self.order).to_dict()))

    def copies(self, content=None):
        files = (file for file in self.folder.rglob("*") if file.is_file())
        return [file for file in files if (content or self.sealed) in file.read_bytes()]

    def signed_by_store(self, statement):
        return statement.signed(disk.load_signing_key(self.folder / "signing.key"))
