"""A made-up deployment whose every key is known, so that any statement can be signed, true or not."""

import hashlib

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from cpod.proof.disclosures import FieldCount, Scan, ScannedField
from cpod.proof.erasures import ErasedCount, Erasure, commitment_to_record
from cpod.proof.formats import (
    Answer,
    Completion,
    Consistency,
    Coverage,
    Gap,
    Generation,
    Logged,
    Proof,
    Trust,
    Witnessed,
)
from cpod.proof.limits import limits_of
from cpod_keystore.protocol.approvals import Approval, Operator, Roster
from cpod_keystore.protocol.formats import (
    Attestation,
    Checkpoint,
    Cosignature,
    DestructionSchedule,
    LastHolder,
    LeasesEnded,
    Manifest,
    Order,
    Placement,
    Receipt,
    StoreIdentity,
)
from cpod_keystore.protocol.merkle import MerkleTree, leaf_hash
from cpod_keystore.protocol.statements import public_hex

TIME = "2026-01-08T00:00:00Z"
NONCE = "the-auditors-own-nonce"
RECORD = ("003000000000001", "5a" * 16)
ZONES = {"store-1": "eu", "store-2": "us", "store-3": "ap"}
POLICY = {"policy_id": "0123456789abcdef", "policy": "acme-billing"}
EARLIER_SIZE = 3


def hashed(text):
    return hashlib.sha256(text.encode()).hexdigest()


def key_of(name):
    return Ed25519PrivateKey.from_private_bytes(bytes.fromhex(hashed(name)))


def signed(statement, signer="deployment"):
    return statement.signed(key_of(signer))


DEPLOYMENT_KEY = public_hex(key_of("deployment"))


def identities(zones):
    return tuple(
        StoreIdentity(id=name, public_key=public_hex(key_of(name)), zone=zones[name]) for name in zones
    )


def approval(statement, name, signer=None, deployment_key=DEPLOYMENT_KEY):
    made = Approval(operator=name, subject=statement.subject(deployment_key), approved_at=TIME)
    return signed(made, signer or name)


def approved(statement, *approvals):
    """Each approval is an operator's name, or one made already."""
    given = tuple(approval(statement, each) if isinstance(each, str) else each for each in approvals)
    return signed(statement.model_copy(update={"approvals": given}))


def roster(m, names, earlier=None):
    operators = tuple(
        Operator(name=name, public_key=public_hex(key_of(name)), holder_key=hashed(name)) for name in names
    )
    sequence, previous = (earlier.sequence + 1, earlier.digest()) if earlier else (1, None)
    return signed(Roster(sequence=sequence, previous=previous, m=m, operators=operators))


FIRST_ROSTER = roster(1, ["ann"])
ROSTERS = (FIRST_ROSTER, approved(roster(2, ["ann", "bob", "cy"], FIRST_ROSTER), "ann"))


def trust(zones=ZONES, authorities=()):
    return Trust(
        deployment_key=DEPLOYMENT_KEY, stores=identities(zones), authorities=authorities, rosters=ROSTERS
    )


def manifest(earlier=None, zones=ZONES, algorithm="rsa-3072"):
    number = earlier.generation + 1 if earlier else 1
    places = tuple(
        Placement(
            store=store.id,
            public_key=store.public_key,
            zone=store.zone,
            index=index,
            commitment=hashed(f"fragment {number} {index}"),
        )
        for index, store in enumerate(identities(zones), 1)
    )
    return signed(
        Manifest(
            **POLICY,
            generation=number,
            previous=earlier.digest() if earlier else None,
            key_id=hashed(f"key {number}"),
            algorithm=algorithm,
            k=2,
            n=len(places),
            placements=places,
            created_at="2026-01-01T00:00:00Z",
        )
    )


def about(key, store):
    return {"store": store, "key_id": key.key_id, "manifest": key.digest()}


def receipt(key, store, order, time=TIME, roster=None):
    made = Receipt(
        **about(key, store),
        commitment=key.placement_at(store).commitment,
        order=order,
        roster=roster and roster.digest(),
        method="overwrite-ones-random-zeros",
        destroyed_at=time,
    )
    return signed(made, store)


def leases_ended(key, store):
    holders = (LastHolder(holder="proxy-1", ended="released"),)
    return signed(LeasesEnded(**about(key, store), holders=holders, signed_at=TIME), store)


def cosignature(checkpoint, store):
    state = {"size": checkpoint.size, "root": checkpoint.root}
    return signed(Cosignature(store=store, deployment_key=DEPLOYMENT_KEY, signed_at=TIME, **state), store)


def scan(fields=("Email", "Phone"), at="2026-01-07T00:00:00Z", **found):
    counts = dict.fromkeys(("deleted", "clear", "damaged", "copied", "forbidden"), 0)
    counts |= {"sealed": 1200, "complete": True, **found}
    scanned = tuple(ScannedField(object="Contact", field=name, **counts) for name in fields)
    return Scan(**POLICY, fields=scanned, at=at)


def transfer(kind, values):
    fields = (FieldCount(object="Contact", field="Email", values=values),)
    return kind(**POLICY, fields=fields, at="2026-01-03T00:00:00Z")


class History:
    """A rotation that erased a record, and then an expiry. Change its lists, then call `proof`."""

    def __init__(self, zones=ZONES, algorithm="rsa-3072"):
        first = manifest(None, zones, algorithm)
        second = manifest(first, zones, algorithm)
        ids = {"policy_id": POLICY["policy_id"]}
        self.order = signed(Order(**ids, reason="rotation", manifests=(first.digest(),), ordered_at=TIME))
        self.schedule = signed(
            DestructionSchedule(
                **ids,
                sequence=1,
                reason="expiry",
                suspend_at=TIME,
                destroy_at=TIME,
                issued_at=first.created_at,
            )
        )
        erasure = Erasure(
            **POLICY,
            retired=(first.digest(),),
            successor=second.digest(),
            counts=(ErasedCount(object="Contact", records=1),),
            commitments=(commitment_to_record(*RECORD),),
            completed_at=TIME,
        )
        self.manifests = [first, second]
        self.events = [self.schedule, self.order, signed(erasure)]
        self.receipts = [
            [receipt(key, store, order) for store in zones]
            for key, order in ((first, self.order), (second, self.schedule))
        ]
        self.leases = [[leases_ended(key, store) for store in zones] for key in self.manifests]
        self.witnesses = list(zones)
        self.others = [f"another policy's entry {number}".encode() for number in range(EARLIER_SIZE)]
        self.successor = None
        self.rosters = ()
        self.completion = {}  # What to say otherwise in it.

    def keep_generation(self, index):
        for name in ("manifests", "receipts", "leases"):
            setattr(self, name, [getattr(self, name)[index]])

    def stop_after_the_erasure(self):
        self.successor = self.manifests[1]
        self.keep_generation(0)

    def approve(self, *approvals, rosters=ROSTERS):
        """The last roster's first two operators approve the rotation, and `approvals` go with the expiry."""
        self.rosters, obeyed = rosters, rosters[-1]
        self.order = approved(self.order, *(operator.name for operator in obeyed.operators[:2]))
        self.schedule = approved(self.schedule, *approvals)
        self.events[:2] = [self.schedule, self.order]
        self.receipts = [
            [receipt(key, place.store, order, roster=obeyed) for place in key.placements]
            for key, order in zip(self.manifests, (self.order, self.schedule), strict=True)
        ]

    def use_hsms(self, *stores, method="destroy-key-and-overwrite"):
        how = {"medium": "pkcs11", "method": method}
        self.receipts = [
            [
                signed(each.model_copy(update=how), each.store) if each.store in stores else each
                for each in got
            ]
            for got in self.receipts
        ]

    def disclose_a_gap(self):
        self.events.append(signed(Gap(first=1, lost=2, noticed_at=TIME)))

    def disclose(self, *statements):
        self.events += map(signed, statements)

    def saved(self):
        checkpoint = self._checkpoint(MerkleTree(map(leaf_hash, self.others)))
        return Witnessed(checkpoint=checkpoint, cosignatures=self._cosignatures(checkpoint))

    def answer(self, nonce=NONCE, holdings=None):
        said = (
            Attestation(
                **about(key, store),
                nonce=nonce,
                holding=(holdings or {}).get(store, "destroyed"),
                signed_at=TIME,
            )
            for key in self.manifests
            for store in self.witnesses
        )
        return Answer(policy_id=POLICY["policy_id"], attestations=tuple(signed(s, s.store) for s in said))

    def proof(self, completion_signer="deployment"):
        completion = Completion(
            **POLICY,
            customer="acme",
            manifests=tuple(key.digest() for key in self.manifests),
            coverage=(Coverage(object="Contact", fields=("Email", "Phone"), records=1200),),
            completed_at=TIME,
        )
        subject = self.successor or signed(completion.model_copy(update=self.completion), completion_signer)
        by_stores = [statement for group in (*self.receipts, *self.leases) for statement in group]
        log = [*self.manifests, *self.events, *by_stores, subject]
        tree = MerkleTree(map(leaf_hash, [*self.others, *(entry.to_json().encode() for entry in log)]))

        def logged(entry):
            position = len(self.others) + log.index(entry)
            return Logged(entry=entry, position=position, path=tuple(map(bytes.hex, tree.path(position))))

        checkpoint = self._checkpoint(tree)
        growth = tuple(map(bytes.hex, tree.consistency(len(self.others))))
        proof = Proof(
            completion=None if self.successor else logged(subject),
            successor=logged(subject) if self.successor else None,
            generations=tuple(
                Generation(
                    manifest=logged(key), receipts=tuple(map(logged, got)), leases=tuple(map(logged, ended))
                )
                for key, got, ended in zip(self.manifests, self.receipts, self.leases, strict=True)
            ),
            events=tuple(map(logged, self.events)),
            checkpoint=checkpoint,
            cosignatures=self._cosignatures(checkpoint),
            rosters=self.rosters,
            since=Consistency(checkpoint=self.saved().checkpoint, path=growth),
            timestamp=None,
            limits=(),
        )
        return reissued(proof)

    def _checkpoint(self, tree):
        return signed(Checkpoint(size=tree.size, root=tree.root.hex(), signed_at=TIME))

    def _cosignatures(self, checkpoint):
        return tuple(cosignature(checkpoint, store) for store in self.witnesses)


def reissued(proof, **changes):
    """Changed, with the limits that then apply, and signed again as a dishonest operator could."""
    proof = proof.model_copy(update=changes)
    return signed(proof.model_copy(update={"limits": changes.get("limits", limits_of(proof))}))
