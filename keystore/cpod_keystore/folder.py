"""A fragment store in a folder, which several processes may share.

docs/spec/store-formats.md has the layout.
"""

import shutil
from contextlib import suppress
from pathlib import Path
from typing import Self

from cpod_keystore import disk
from cpod_keystore.dual_control import DualControl, order_from_receipts
from cpod_keystore.fragment_files import MAX_FRAGMENT_BYTES
from cpod_keystore.hsm import HsmChoice, HsmMedium
from cpod_keystore.keeper import Keeper, MediumSettings, StoreSettings, about_fragment
from cpod_keystore.medium import FileMedium, FileSettings
from cpod_keystore.protocol import formats
from cpod_keystore.protocol.approvals import Roster
from cpod_keystore.protocol.formats import LOCAL_ZONE, DestructionSchedule, Manifest, Order, commitment_to
from cpod_keystore.protocol.statements import Json, MalformedDocument
from cpod_keystore.protocol.store import FragmentState, StoreError
from cpod_keystore.witness import Witness


class FolderStore(Keeper):
    """Implements `FragmentStore`. Nothing that has gone missing is made again."""

    @classmethod
    def create(
        cls,
        folder: Path,
        store_id: str,
        deployment_key: str,
        zone: str = LOCAL_ZONE,
        *,
        passphrase: str | None = None,
        key_file: Path | None = None,
        token: HsmChoice | None = None,
    ) -> Self:
        """Makes a new store, whole or not at all, that obeys `deployment_key` for good.

        With a token, the passphrase is its PIN.
        """
        if token and key_file:
            raise StoreError("a store takes a token or a key file, not both")
        if folder.exists():
            raise StoreError(f"{folder} already exists")
        draft = folder.with_name(f".{folder.name}.new")
        shutil.rmtree(draft, ignore_errors=True)
        try:
            for name in ("", "keys", "leases", "policies", "deadlines"):
                (draft / name).mkdir(mode=0o700)
            medium = (
                HsmMedium.create(token, passphrase)
                if token
                else FileMedium.create(draft, passphrase, key_file)
            )
            settings = StoreSettings(id=store_id, zone=zone, deployment_key=deployment_key, medium=medium)
            disk.create_signing_key(draft / "signing.key")
            Witness(draft / "witnessed.json").create()
            DualControl(draft / "rosters.json").create()
            disk.write_atomically(draft / "store.json", settings.to_json())
            draft.rename(folder)
        finally:
            shutil.rmtree(draft, ignore_errors=True)
        disk.sync_folder(folder.parent)
        return cls(folder, passphrase=passphrase)

    def identity(self) -> formats.StoreIdentity:
        with self._session() as settings:
            return formats.StoreIdentity(id=settings.id, public_key=self._public_key(), zone=settings.zone)

    def medium(self) -> MediumSettings:
        with self._session() as settings:
            return settings.medium

    def needs_passphrase(self) -> bool:
        medium = self.medium()
        return isinstance(medium, FileSettings) and medium.key_file is None

    def unlock(self) -> None:
        """Checks the passphrase, key file or token now, rather than at the first use of a fragment."""
        with self._session():
            self._medium().unlock()

    def enforce(self) -> None:
        """Destroys what is due, as every call does first. Only this one reports what could not be."""
        with self._session():
            if self._overdue:
                raise StoreError(f"a key that is due cannot be destroyed: {min(self._overdue.values())}")

    def put(self, manifest: Json, fragment: str) -> None:
        with self._session() as settings:
            signed = Manifest.from_dict(manifest)
            content = bytes.fromhex(fragment)
            if commitment_to(content) != self._placement(signed, settings).commitment:
                raise StoreError("the fragment is not the one that the manifest places here")
            if not 0 < len(content) <= MAX_FRAGMENT_BYTES:
                raise StoreError(f"a fragment has 1 to {MAX_FRAGMENT_BYTES} bytes")
            if self._shelf.is_condemned(signed.key_id):
                raise StoreError("a destroyed key is never taken back")
            self._terms.admit(signed.policy_id, self._now())
            self._shelf.keep(signed, content)

    def acquire(self, key_id: str, holder: str, seconds: float) -> Json:
        with self._session() as settings:
            if receipt := self._shelf.receipt(key_id):
                return {"receipt": receipt}
            if self._shelf.is_condemned(key_id) or self._is_overdue(key_id):
                raise StoreError("the fragment is being destroyed")
            content = self._shelf.fragment(key_id)
            if not content:
                raise StoreError(f"the fragment is {'damaged' if content is None else 'missing'}")
            if not self._shelf.has_sound_manifest(key_id, settings.deployment_key):
                raise StoreError("its manifest is damaged, so it cannot tell when the key must end")
            self._leases.grant([key_id], holder, seconds, durable=settings.syncs_leases)
            return {"fragment": content.hex()}

    def renew(self, key_ids: list[str], holder: str, seconds: float) -> Json:
        with self._session() as settings:
            held, receipts = self._shelf.survey(key_ids)
            leased = {
                key_id: held[key_id]
                for key_id in held
                if self._shelf.has_sound_manifest(key_id, settings.deployment_key)
                and not self._is_overdue(key_id)
            }
            self._leases.grant(leased, holder, seconds, durable=settings.syncs_leases)
            return {"leased": leased, "receipts": receipts}

    def release(self, key_ids: list[str], holder: str) -> None:
        with self._session() as settings:
            for key_id in key_ids:
                self._shelf.note_release(key_id, holder)
            self._leases.release(key_ids, holder, durable=settings.syncs_leases)

    def lease_remaining(self, key_id: str) -> float:
        with self._session():
            return self._leases.remaining(key_id)

    def leases_ended(self, key_id: str) -> Json:
        with self._session():
            receipt = self._shelf.receipt(key_id)
            if receipt is None:
                raise StoreError("the fragment has not been destroyed")
            if self._leases.remaining(key_id):
                raise StoreError("a lease still runs")
            holders = [
                {"holder": holder, "ended": "released" if released else "ran-out"}
                for holder, released in sorted(self._shelf.last_holders(key_id).items())
            ]
            about = {name: receipt[name] for name in ("store", "key_id", "manifest")}
            return self._sign(formats.LeasesEnded, **about, holders=holders, signed_at=self._now()).to_dict()

    def inspect(self, key_id: str) -> Json:
        with self._session() as settings:
            if receipt := self._shelf.receipt(key_id):
                return {"holding": FragmentState.DESTROYED, "receipt": receipt}
            if self._shelf.is_condemned(key_id) or self._is_overdue(key_id):
                return {"holding": FragmentState.DESTROYING}
            content = self._shelf.fragment(key_id)
            if content and self._shelf.has_sound_manifest(key_id, settings.deployment_key):
                return {"holding": FragmentState.PRESENT, "commitment": commitment_to(content)}
            return {"holding": FragmentState.MISSING if content == b"" else FragmentState.CORRUPT}

    def challenge(self, manifest: Json, nonce: str) -> Json:
        with self._session() as settings:
            signed = Manifest.from_dict(manifest)
            holding = self._shelf.look_for(signed.key_id, self._placement(signed, settings))
            about = about_fragment(signed, settings) | {"nonce": nonce, "holding": holding}
            return self._sign(formats.Attestation, **about, signed_at=self._now()).to_dict()

    def manifests(self, policy_ids: list[str]) -> list[Json]:
        with self._session():
            return self._shelf.manifests(policy_ids)

    def destroy(self, manifest: Json, order: Json) -> Json:
        with self._session() as settings:
            signed, ordered = Manifest.from_dict(manifest), Order.from_dict(order)
            self._placement(signed, settings)
            if not (ordered.is_signed_by(settings.deployment_key) and ordered.covers(signed)):
                raise StoreError("the deployment has not signed an order for this key")
            try:
                roster = self._approval(ordered, settings)
            except StoreError:
                # What was begun with good approvals is finished, whatever has changed since.
                if self._shelf.is_condemned_by(signed.key_id, ordered):
                    self._destroy(signed, ordered, None, settings)
                elif not self._shelf.receipt(signed.key_id):
                    raise
                return self._receipt(signed.key_id)
            if roster:
                self._require_placed_by(signed)
            if ordered.reason == "revocation":
                with suppress(MalformedDocument):  # A damaged record admits no new key either.
                    self._terms.revoke(ordered)
            self._destroy(signed, ordered, roster, settings)
            return self._receipt(signed.key_id)

    def catch_up(self, manifest: Json, evidence: list[Json]) -> Json:
        with self._session() as settings:
            signed = Manifest.from_dict(manifest)
            self._placement(signed, settings)
            self._require_placed_by(signed)
            if not (len(evidence) == 1 and evidence[0].get("type") == "cpod/term/v1"):
                self._destroy(
                    signed, order_from_receipts(signed, evidence, settings.deployment_key), None, settings
                )
            elif not self._shelf.receipt(signed.key_id):
                term = DestructionSchedule.from_dict(evidence[0])
                if not (term.covers(signed) and term.is_due(self._now())):
                    raise StoreError("the term has not fallen due for this key")
                self._set_term(term, settings, late=True)
                self._enforce(settings)
            return self._receipt(signed.key_id)

    def set_roster(self, chain: list[Json]) -> None:
        with self._session() as settings:
            self._control.extend([Roster.from_dict(roster) for roster in chain], settings.deployment_key)

    def rosters(self) -> list[Json]:
        with self._session():
            return [roster.to_dict() for roster in self._control.chain()]

    def set_term(self, term: Json) -> None:
        with self._session() as settings:
            self._set_term(DestructionSchedule.from_dict(term), settings)

    def terms(self, policy_ids: list[str]) -> list[Json]:
        with self._session():
            found = []
            for policy_id in policy_ids:
                with suppress(MalformedDocument):  # One damaged record must not hide the others.
                    found.append(self._terms.in_force(policy_id))
            return [term.to_dict() for term in found if term]

    def clock(self) -> float:
        with self._session():
            return self._clock()

    def witness(self, checkpoint: Json, start: int, hashes: list[str]) -> Json:
        with self._session() as settings:
            signed = formats.Checkpoint.from_dict(checkpoint)
            if not signed.is_signed_by(settings.deployment_key):
                raise StoreError("the checkpoint is not signed by this store's deployment")
            self._witness.accept(signed, start, hashes)
            about = {"store": settings.id, "deployment_key": settings.deployment_key}
            return self._sign(
                formats.Cosignature, **about, size=signed.size, root=signed.root, signed_at=self._now()
            ).to_dict()

    def witnessed(self, start: int, limit: int) -> Json:
        with self._session():
            return self._witness.page(start, limit)
