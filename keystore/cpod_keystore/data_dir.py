"""A custodian's folder.

card.json       who the store is; written last, so its presence means that the rest is whole
tls.pem         the server's private key and certificate
proxies/        see enrolment.py
store/          see folder.py
"""

import shutil
from pathlib import Path
from typing import Self

from cpod_keystore import disk
from cpod_keystore.enrolment import Enrolment
from cpod_keystore.folder import FolderStore
from cpod_keystore.hsm import HsmChoice
from cpod_keystore.protocol import introductions, tls
from cpod_keystore.protocol.formats import LOCAL_ZONE
from cpod_keystore.protocol.introductions import Invitation, StoreCard
from cpod_keystore.protocol.store import StoreError


class DataDir:
    """The folder that `cpod-keystore init` makes: a store, and what a server needs to offer it."""

    def __init__(self, folder: Path) -> None:
        self.card_file = folder / "card.json"
        self.tls_file = folder / "tls.pem"
        self.store_folder = folder / "store"
        if not self.card_file.exists():
            raise StoreError(f"{folder} is not a store: it has no card.json. Run `cpod-keystore init`")
        self.card = introductions.read_introduction(StoreCard, self.card_file)
        self.enrolment = Enrolment(folder / "proxies", self.card.deployment_key)

    @classmethod
    def create(
        cls,
        folder: Path,
        invitation: Invitation,
        *,
        name: str,
        zone: str,
        address: str,
        passphrase: str | None = None,
        key_file: Path | None = None,
        hsm: HsmChoice | None = None,
        key_service: str | None = None,
    ) -> Self:
        """Makes a store that obeys the invitation's deployment, and enrols its machine."""
        if zone == LOCAL_ZONE:  # Such a store would not sync its leases, and proofs would call it embedded.
            raise StoreError(f"The zone {LOCAL_ZONE} is kept for a home's own stores. Choose another")
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        with disk.locked(folder):
            if any(folder.iterdir()):
                raise StoreError(f"{folder} is not empty, and nothing is overwritten. Choose another folder")
            folder.chmod(0o700)
            deployment_key = invitation.deployment_key
            try:
                store = FolderStore.create(
                    folder / "store",
                    name,
                    deployment_key,
                    zone,
                    passphrase=passphrase,
                    key_file=key_file,
                    hsm=hsm,
                    key_service=key_service,
                )
                tls.create_identity(folder / "tls.pem")
                (folder / "proxies").mkdir(mode=0o700)
                Enrolment(folder / "proxies", deployment_key).enrol(invitation)
                card = StoreCard(
                    store=store.identity(),
                    deployment_key=deployment_key,
                    address=address,
                    certificate=tls.certificate_in(folder / "tls.pem"),
                ).signed(disk.load_signing_key(folder / "store" / "signing.key"))
                disk.write_atomically(folder / "card.json", card.to_json())
            except BaseException:
                for path in list(folder.iterdir()):  # So that another try finds the folder empty.
                    if path.is_dir():
                        shutil.rmtree(path)
                    else:
                        path.unlink()
                raise
        return cls(folder)
