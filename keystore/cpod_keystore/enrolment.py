"""The machines that a custodian allows to call the store."""

from contextlib import suppress
from pathlib import Path

from cpod_keystore import disk
from cpod_keystore.protocol import introductions
from cpod_keystore.protocol.introductions import Invitation
from cpod_keystore.protocol.store import StoreError


class Enrolment:
    """A folder with the invitation of each enrolled machine.

    The files are read each time, so a change takes effect in a running server.
    """

    def __init__(self, folder: Path, deployment_key: str) -> None:
        self._folder = folder
        self._deployment_key = deployment_key

    def proxies(self) -> list[Invitation]:
        """The invitations of all enrolled machines, in order of name."""
        found = []
        for file in sorted(self._folder.glob("*.json")):
            with suppress(OSError, StoreError):  # A damaged file shuts out its own machine only.
                invitation = introductions.read_introduction(Invitation, file)
                if (invitation.proxy, invitation.deployment_key) == (file.stem, self._deployment_key):
                    found.append(invitation)
        return found

    def includes(self, invitation: Invitation) -> bool:
        """Whether this very invitation is still enrolled."""
        try:
            return self._file(invitation.proxy).read_bytes().strip() == invitation.to_json().encode()
        except OSError:
            return False

    def enrol(self, invitation: Invitation) -> None:
        """Adds a machine. Enrolling the same invitation again changes nothing."""
        if invitation.deployment_key != self._deployment_key:
            raise StoreError("The invitation is from another deployment. A store serves one, for good")
        with disk.locked(self._folder):
            for known in self.proxies():
                if known.certificate == invitation.certificate and known.proxy != invitation.proxy:
                    raise StoreError(
                        f"This key is already enrolled, as {known.proxy}, and works. If a second machine has "
                        "a copy of it, delete tls/store-client.pem there, and invite that machine again"
                    )
                if known.proxy == invitation.proxy and known.certificate != invitation.certificate:
                    raise StoreError(
                        f"Another key is already enrolled as {known.proxy}. A further machine needs its own "
                        "`cpod store invite --name`. Only if that key is lost or replaced, expel it first"
                    )
            disk.write_atomically(self._file(invitation.proxy), invitation.to_json())

    def expel(self, name: str) -> None:
        with disk.locked(self._folder):
            names = sorted(file.stem for file in self._folder.glob("*.json"))
            if name not in names:
                raise StoreError(f"No proxy has that name. Enrolled: {', '.join(names) or 'none'}")
            self._file(name).unlink()
            disk.sync_folder(self._folder)

    def _file(self, name: str) -> Path:
        return self._folder / f"{name}.json"
