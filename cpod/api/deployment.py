"""`cpod.Deployment`: what an administrator does to a home, for scripts and for the command line."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from os import PathLike, fspath
from pathlib import Path
from typing import Literal, Self, TypeVar, overload

from cpod import logs
from cpod.admin import client_tokens, sync_recipients
from cpod.admin.backup.archive import make_backup
from cpod.admin.client_tokens import ClientToken
from cpod.admin.context import AdminContext
from cpod.admin.erasure.erase import ErasureOptions, parse_records
from cpod.admin.erasure.result import ErasureResult
from cpod.admin.lifecycle import revocation, transitions
from cpod.admin.lifecycle.revocation import RevocationPreview, RevocationResult
from cpod.admin.lifecycle.transitions import Transition
from cpod.admin.policies.apply import apply_files
from cpod.admin.policies.plan import ApplyPlan
from cpod.admin.proofs.build import build_proof, export_trust, require_valid, trust_of
from cpod.admin.rotation.result import RotationResult
from cpod.admin.rotation.rotate import rotate_key
from cpod.admin.status import PolicyStatus, read_status
from cpod.api.erasure import Erasing
from cpod.arguments import check_public_methods
from cpod.auth.operators import OperatorKeys
from cpod.auth.operators import files as key_files
from cpod.errors import CpodError, Incomplete, InvalidArgument
from cpod.home import Home
from cpod.org.logins import Login
from cpod.policy.times import checked_duration, parse_duration
from cpod.proof.files import read_document, write_document
from cpod.proof.formats import Witnessed
from cpod.proof.limits import is_witnessed

AnyPath = PathLike[str] | str
_PolicyResult = TypeVar("_PolicyResult", Transition, RevocationResult)


@dataclass(frozen=True, slots=True)
class WrittenProof:
    files: list[Path]  # proof.json, then the HTML and PDF certificates.
    is_witnessed: bool  # Whether enough stores countersigned the log. The proof says so either way.


@check_public_methods
class Deployment:
    """An open cpod home: its policies, keys, client tokens and proofs.

    A method that changes something returns once every running proxy obeys the change. Where the command of
    the same name would exit with 1, the method raises: `Incomplete` if part of the work was done, and
    another `CpodError` otherwise. Use one object in one thread at a time.

    Each public method's arguments are checked against its annotations before it runs.
    """

    def __init__(self, context: AdminContext) -> None:
        self._context = context

    @classmethod
    def open(cls, home: Home | AnyPath) -> Self:
        """Opens a home that `cpod init` made. Use the result in a `with` statement, or `close` it."""
        logs.configure_as_library()
        return cls(AdminContext.open(home if isinstance(home, Home) else Home.open(Path(home))))

    def close(self) -> None:
        self._context.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def home(self) -> Home:
        return self._context.home

    def apply(self, *files: AnyPath | Iterable[AnyPath], dry_run: bool = False) -> ApplyPlan:
        """Puts the policies in these YAML files in force, all of them or none."""
        paths = [_path(file) for given in files for file in _as_list(given)]
        if not paths:
            raise InvalidArgument("files", "name at least one policy file.")
        plan = apply_files(self._context, paths, dry_run=dry_run)
        if dry_run:
            return plan
        applied = {update.policy.name for update in plan.updates}
        left = [f"The new dates are not in force. {request}" for request in plan.waiting]
        left += self._left_for_sealed_sync()
        left += (
            f"{name}: its previous key still exists, so sealing is not complete. Run `cpod rotate {name}`."
            for name in sync_recipients.list_unfinished_sealings(self._context, applied)
        )
        _raise_if_incomplete(left, plan)
        return plan

    def status(self) -> list[PolicyStatus]:
        """Each policy with its state, by name. It works while stores are down."""
        return read_status(self._context)

    def suspend(self, name: str | None = None, *, customer: str | None = None) -> list[Transition]:
        """Hides the values of one policy, or of all of a customer's, and refuses writes to them."""
        return _completed(transitions.suspend_policies(self._context, self._select(name, customer)))

    def resume(self, name: str | None = None, *, customer: str | None = None) -> list[Transition]:
        """Ends a suspension."""
        return _completed(transitions.resume_policies(self._context, self._select(name, customer)))

    @overload
    def revoke(
        self, name: str | None = None, *, customer: str | None = None, now: Literal[True]
    ) -> list[RevocationResult]: ...

    @overload
    def revoke(
        self,
        name: str | None = None,
        *,
        customer: str | None = None,
        now: bool = False,
        wait: timedelta | str | None = None,
    ) -> list[Transition] | list[RevocationResult]: ...

    def revoke(
        self,
        name: str | None = None,
        *,
        customer: str | None = None,
        now: bool = False,
        wait: timedelta | str | None = None,
    ) -> list[Transition] | list[RevocationResult]:
        """Suspends the policies, and has the stores destroy their keys after a wait.

        With `now` there is no wait, and no way back. A customer's client tokens end with its policies.
        """
        delay = _parse_wait(wait, now=now)
        names = self._select(name, customer, with_ended=now)
        if customer:
            revocation.end_customer_tokens(self._context, customer)
        if now:
            return _completed(revocation.revoke(self._context, names))
        return _completed(transitions.schedule_revocations(self._context, names, delay))

    def preview_revoke(
        self,
        name: str | None = None,
        *,
        customer: str | None = None,
        now: bool = False,
        wait: timedelta | str | None = None,
    ) -> list[RevocationPreview]:
        """What `revoke` would destroy, and when. It changes nothing."""
        delay = _parse_wait(wait, now=now)
        names = self._select(name, customer, with_ended=now)
        return [revocation.preview_revocation(self._context, each, delay, at_once=now) for each in names]

    def cancel(self, name: str | None = None, *, customer: str | None = None) -> list[Transition]:
        """Stops a revocation during its wait."""
        return _completed(transitions.cancel_revocations(self._context, self._select(name, customer)))

    def erase(
        self,
        object_name: str | None = None,
        ids: str | Iterable[str] | None = None,
        *,
        person: str | None = None,
        now: bool = False,
        dry_run: bool = False,
        copies: Literal["keep", "erase"] | None = None,
        wait: bool = True,
        reference: str | None = None,
        out: AnyPath | None = None,
        login: Login | bool | None = None,
        operator: OperatorKeys | None = None,
        on_wait: Callable[[int, float], None] | None = None,
    ) -> ErasureResult:
        """Makes the protected values of records unreadable. The next rotation destroys their keys.

        Name the records by object and ids, or as a `person`. With neither, it repeats the erasure in the
        folder `out`. With `now` or `out`, the rotation is part of the call, and needs an `operator` if a
        policy is sealed.
        """
        options = ErasureOptions(
            now, dry_run, copies, wait, reference, operator.recipient_key if operator else None
        )
        folder = None if out is None else _path(out)
        erasing = Erasing(
            self._context,
            options,
            login,
            folder,
            lambda name, to, request: self.proof(name, to, request=request).files,
            on_wait,
        )
        if object_name is not None and ids is not None and person is None:
            result = erasing.of_records(
                parse_records(self._context, object_name, [ids] if isinstance(ids, str) else ids)
            )
            result.object_name = object_name.lower()
        elif object_name is None and ids is None and (person is not None or folder):
            result = erasing.of_folder() if person is None else erasing.of_person(person)
        else:
            raise InvalidArgument(
                "ids", "give an object with ids, or a person, or only the folder of an earlier erasure."
            )
        left = [result.error] if result.error and (result.refusal or not dry_run) else []
        if object_name and result.unknown:
            left.append(
                f"cpod knows no key of {len(result.unknown):,} of the ids. {result.explain_unknown()}"
            )
        if person is not None and not result.findings:
            left.append("No record has that value in a `person` field.")
        _raise_if_incomplete(left, result)
        return result

    def rotate(
        self, name: str, *, operator: OperatorKeys | None = None, drop_missing_pages: bool = False
    ) -> RotationResult:
        """Replaces a policy's key and destroys the old one. A sealed policy needs an `operator`.

        `drop_missing_pages` gives up for good the values under key pages that a restore has lost.
        """
        recipient_key = operator.recipient_key if operator else None
        result = rotate_key(
            self._context, name, drop_missing_pages=drop_missing_pages, recipient_key=recipient_key
        )
        _raise_if_incomplete([result.error] if result.error else [], result)
        return result

    def log_in(
        self, name: str, passphrase: str, *, code: str = "", key_file: AnyPath | None = None
    ) -> OperatorKeys:
        """Unlocks an operator's key file, by default the one in the home. `code` is the one-time code."""
        path = _path(key_file) if key_file else key_files.key_path(self.home.path, name)
        if (owner := key_files.read_key(path).card.name) != name:
            raise InvalidArgument("key_file", f"{path} is the key of {owner}, not of {name}.")
        return key_files.unlock_key_file(path, passphrase, code)

    def backup(self, out: AnyPath | None = None) -> Path:
        """Saves and verifies a copy of the catalog. `out` is a new file or an existing folder."""
        if out is not None and _names_folder(out) and not _path(out).is_dir():
            raise CpodError(f"There is no folder {_path(out)} for the backup. Make it first.")
        return make_backup(self._context, None if out is None else _path(out))

    def trust(self, out: AnyPath) -> Path:
        """Writes the public keys that an auditor pins before any destruction."""
        if _names_folder(out):
            raise InvalidArgument("out", "must name a file, not a folder.")
        write_document(_path(out), export_trust(self.home))
        return _path(out)

    def proof(
        self,
        name: str,
        out: AnyPath,
        *,
        since: AnyPath | None = None,
        timestamp: bool = True,
        request: str | None = None,
    ) -> WrittenProof:
        """Writes into the folder `out` the proof of a policy's destruction, or of its finished erasures.

        With `request`, which is an erasure's reference or an erased record's id, it shows that request alone.
        """
        from cpod.proof.certificate import write_certificates  # The PDF library is slow to import.

        folder, earlier = _path(out), read_document(_path(since), Witnessed).checkpoint if since else None
        authority = self.home.config.timestamps if timestamp else None
        proof = build_proof(self._context, name, request=request, since=earlier, authority=authority)
        trust = trust_of(self._context.cluster.identity, authority)
        verdict = require_valid(proof, trust)
        write_document(folder / "proof.json", proof)
        certificates = write_certificates(proof, verdict, trust, folder)
        return WrittenProof([folder / "proof.json", *certificates], is_witnessed(proof))

    def create_token(
        self,
        name: str,
        *,
        attributes: Mapping[str, str] | None = None,
        customer: str | None = None,
        expires: timedelta | date | str | None = None,
        certificate: AnyPath | None = None,
    ) -> ClientToken:
        """Makes a client token. Only this result has its `secret`: cpod keeps no copy."""
        token = client_tokens.create_token(
            self._context,
            name,
            attributes or {},
            customer=customer,
            expires=expires,
            certificate=_path(certificate) if certificate else None,
        )
        _raise_if_incomplete(self._left_for_sealed_sync(), token)
        return token

    def list_tokens(self) -> list[ClientToken]:
        """Every client token that there has been, oldest first."""
        return client_tokens.list_tokens(self._context)

    def revoke_token(self, name_or_id: str) -> list[ClientToken]:
        """Ends a client token and its JWTs for good."""
        revoked = client_tokens.revoke_tokens(self._context, name_or_id)
        _raise_if_incomplete(self._left_for_sealed_sync(), revoked)
        return revoked

    def _select(self, name: str | None, customer: str | None, *, with_ended: bool = False) -> list[str]:
        """The names of the policies that a call is about."""
        if name and customer is None:
            return [name]
        if customer and name is None:
            return revocation.list_customer_policies(self._context, customer, with_ended=with_ended)
        raise InvalidArgument("name", "name either one policy or one customer.")

    def _left_for_sealed_sync(self) -> list[str]:
        """Only an operator can change who is able to unlock a sealed policy."""
        try:
            waiting = sync_recipients.list_policies_to_sync(self._context)
        except CpodError as error:  # The change has been made, and its result must reach the caller.
            return [f"Sealed policies wait for `cpod sealed sync`. {error}"]
        return [
            f"{each.row.name} waits for `cpod sealed sync` to: {'; '.join(each.pending_actions)}."
            for each in waiting
        ]


def _completed(results: list[_PolicyResult]) -> list[_PolicyResult]:
    _raise_if_incomplete([f"{each.policy}: {each.error}" for each in results if each.error], results)
    return results


def _raise_if_incomplete(left: Sequence[str], result: object) -> None:
    if left:
        raise Incomplete(" ".join(left), result)


def _parse_wait(wait: timedelta | str | None, *, now: bool) -> timedelta | None:
    if wait is None:
        return None
    if now:
        raise InvalidArgument("wait", "a revocation that happens now has no wait.")
    try:
        return parse_duration(wait) if isinstance(wait, str) else checked_duration(wait)
    except ValueError as error:
        raise InvalidArgument("wait", f"{error}.") from None


def _path(path: AnyPath) -> Path:
    return Path(path).expanduser()


def _names_folder(path: AnyPath) -> bool:
    """Whether a path ends in a slash, which `Path` forgets."""
    return fspath(path).endswith(("/", "/."))


def _as_list(given: AnyPath | Iterable[AnyPath]) -> list[AnyPath]:
    return [given] if isinstance(given, str | PathLike) else list(given)
