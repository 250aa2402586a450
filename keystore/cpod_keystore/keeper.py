"""What stands behind each call to a folder store: its lock, deadlines, approvals and signing key."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Annotated, Literal, TypeVar

from pydantic import Field

from cpod_keystore import disk
from cpod_keystore.dual_control import DualControl
from cpod_keystore.fragment_files import FragmentFiles
from cpod_keystore.hsm import HsmMedium, HsmSettings
from cpod_keystore.leases import LeaseFiles
from cpod_keystore.medium import FileMedium, FileSettings, Medium
from cpod_keystore.protocol import formats
from cpod_keystore.protocol.formats import (
    LOCAL_ZONE,
    DestructionSchedule,
    Manifest,
    Order,
    Placement,
    StoreId,
    Zone,
)
from cpod_keystore.protocol.statements import (
    Document,
    Hex32,
    Json,
    MalformedDocument,
    Statement,
    public_hex,
    time_of,
)
from cpod_keystore.protocol.store import NO_FRAGMENT, StoreError
from cpod_keystore.schedules import ScheduleFiles, name_of
from cpod_keystore.witness import Witness

LOCK_SECONDS = 10.0

S = TypeVar("S", bound=Statement)
MediumSettings = Annotated[FileSettings | HsmSettings, Field(discriminator="name")]


class StoreSettings(Document):
    type: Literal["cpod/store/v1"] = "cpod/store/v1"
    id: StoreId
    zone: Zone
    deployment_key: Hex32
    medium: MediumSettings

    @property
    def syncs_leases(self) -> bool:
        """The power cut that loses an embedded store's leases also ends their holders."""
        return self.zone != LOCAL_ZONE


class Keeper:
    """The base of `FolderStore`. Every other method is called within `_session`."""

    def __init__(
        self, folder: Path, *, passphrase: str | None = None, clock: Callable[[], float] | None = None
    ) -> None:
        self._folder = folder
        self._passphrase = passphrase  # For a store with a token, its PIN.
        self._clock = clock or (lambda: time.time())
        self._unlocked: tuple[MediumSettings, Medium] | None = None
        self._shelf = FragmentFiles(folder / "keys", self._medium)
        self._leases = LeaseFiles(folder / "leases")
        self._terms = ScheduleFiles(folder / "policies", folder / "deadlines")
        self._witness = Witness(folder / "witnessed.json")
        self._control = DualControl(folder / "rosters.json")
        self._overdue: dict[str, str] = {}  # Why a policy that is due has not been destroyed, by `name_of`.

    @contextmanager
    def _session(self) -> Iterator[StoreSettings]:
        try:
            with disk.locked(self._folder, LOCK_SECONDS):
                settings = self._settings()
                self._enforce(settings)
                yield settings
        except (OSError, MalformedDocument) as error:
            raise StoreError(_explain(error)) from None

    def _set_term(self, term: DestructionSchedule, settings: StoreSettings, *, late: bool = False) -> None:
        if not term.is_signed_by(settings.deployment_key):
            raise StoreError("the term is not signed by this store's deployment")

        def approve() -> str | None:
            try:
                return self._approval(term, settings)
            except StoreError:
                if self._shelf.manifests([term.policy_id]):
                    raise
                return None  # A date that is here before the policy's first fragment shortens nothing.

        self._terms.set(term, self._now(), approve, late=late)

    def _approval(self, statement: Order | DestructionSchedule, settings: StoreSettings) -> str | None:
        newest = partial(self._terms.newest, statement.policy_id)
        return self._control.check_approvals(statement, settings.deployment_key, newest)

    def _require_placed_by(self, manifest: Manifest) -> None:
        """The deployment could sign a second manifest that gives this key another policy or other stores."""
        if not self._shelf.is_placed_by(manifest):
            raise StoreError("the key is here under another manifest, or a damaged one")

    def _receipt(self, key_id: str) -> Json:
        if receipt := self._shelf.receipt(key_id):
            return receipt
        raise StoreError(NO_FRAGMENT)

    def _enforce(self, settings: StoreSettings) -> None:
        self._overdue = {}
        for deadline, name in self._terms.due(self._now()):
            with self._noting_failure(name):
                if term := self._terms.end(deadline, name):
                    roster = self._terms.roster_behind(term)
                    for manifest in self._shelf.manifests([term.policy_id]):
                        with self._noting_failure(name):
                            self._destroy(Manifest.from_dict(manifest), term, roster, settings)
                if name not in self._overdue:
                    self._terms.settle(deadline, name)

    @contextmanager
    def _noting_failure(self, name: str) -> Iterator[None]:
        """A key that cannot be destroyed is withheld and tried again, and other policies are still served."""
        try:
            yield
        except (OSError, MalformedDocument, StoreError) as error:
            self._overdue[name] = _explain(error)

    def _is_overdue(self, key_id: str) -> bool:
        if not self._overdue:
            return False
        with suppress(OSError, MalformedDocument):
            return name_of(self._shelf.manifest(key_id).policy_id) in self._overdue
        return self._shelf.has_remains(key_id)

    def _destroy(
        self,
        manifest: Manifest,
        order: Order | DestructionSchedule,
        roster: str | None,
        settings: StoreSettings,
    ) -> None:
        place = self._placement(manifest, settings)
        moment = self._now()
        if isinstance(order, DestructionSchedule) and not order.is_due(moment):
            raise StoreError("its clock has been set back")

        def attest() -> formats.Receipt:
            about = about_fragment(manifest, settings) | {
                "commitment": place.commitment,
                "order": order.to_dict(),
            }
            medium = self._medium().name
            how = {"roster": roster, "medium": medium, "method": formats.METHODS[medium]}
            return self._sign(formats.Receipt, **about, **how, destroyed_at=max(moment, self._now()))

        self._shelf.condemn(manifest.key_id, order, self._leases.holders(manifest.key_id))
        self._shelf.wipe(manifest.key_id, place, attest)

    def _placement(self, manifest: Manifest, settings: StoreSettings) -> Placement:
        if not manifest.is_signed_by(settings.deployment_key):
            raise StoreError("the manifest is not signed by this store's deployment")
        place = manifest.placement_at(settings.id)
        if place is None or place.public_key != self._public_key():
            raise StoreError("the manifest places nothing in this store")
        return place

    def _sign(self, kind: type[S], **fields: object) -> S:
        defaults = {name: kind.model_fields[name].default for name in ("type", "signature")}
        return kind.from_dict(defaults | fields).signed(disk.load_signing_key(self._folder / "signing.key"))

    def _medium(self) -> Medium:
        settings = self._settings().medium
        if self._unlocked is None or self._unlocked[0] != settings:
            if isinstance(settings, HsmSettings):
                self._unlocked = settings, HsmMedium(settings, self._passphrase)
            else:
                self._unlocked = settings, FileMedium(self._folder, settings, self._passphrase)
        return self._unlocked[1]

    def _settings(self) -> StoreSettings:
        return StoreSettings.from_json((self._folder / "store.json").read_bytes())

    def _public_key(self) -> str:
        return public_hex(disk.load_signing_key(self._folder / "signing.key"))

    def _now(self) -> str:
        return time_of(self._clock())


def about_fragment(manifest: Manifest, settings: StoreSettings) -> Json:
    return {"store": settings.id, "key_id": manifest.key_id, "manifest": manifest.digest()}


def _explain(error: Exception) -> str:
    if isinstance(error, OSError):
        return f"its folder cannot be used ({error.strerror or error})"
    return f"a document is malformed ({error})" if isinstance(error, MalformedDocument) else str(error)
