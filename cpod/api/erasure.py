"""The work behind `Deployment.erase`: the login, the search for a person, and the folder for the proofs."""

from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

from cpod.admin.context import AdminContext
from cpod.admin.erasure import erase, record_list
from cpod.admin.erasure.erase import ErasureOptions
from cpod.admin.erasure.record_list import ListedRecord, RecordList
from cpod.admin.erasure.result import ErasureResult
from cpod.admin.erasure_findings import check_reference
from cpod.catalog.refs import RecordRef
from cpod.errors import CpodError, InvalidArgument
from cpod.org.logins import Login, find_login, is_login_configured

if TYPE_CHECKING:
    from cpod.org.session import Org


@dataclass(frozen=True, slots=True)
class Erasing:
    """One call's erasure. Each of its methods names the records in another way."""

    context: AdminContext
    options: ErasureOptions
    login: Login | bool | None  # None stands for the environment's, if it has one. False forbids any.
    folder: Path | None
    write_proof: Callable[[str, Path], list[Path]]
    on_wait: Callable[[int, float], None] | None

    def __post_init__(self) -> None:
        if self.options.reference is not None:
            check_reference(self.options.reference)

    def of_records(self, named: Collection[RecordRef]) -> ErasureResult:
        with self._connect() as org:
            return self._erase(org, named)

    def of_person(self, value: str) -> ErasureResult:
        from cpod.org.erasure.person import check_person, comparable, find_person, list_unsearched_objects

        check_person(self.context, value)
        if comparable(value) in comparable(self.options.reference or ""):
            raise InvalidArgument(
                "reference", "it goes into the audit log for good, so it must not name the person."
            )
        if self.login is False:
            raise InvalidArgument("login", "only the org can tell which records are a person's.")
        with replace(self, login=self.login or True)._connect() as org:
            assert org is not None  # noqa: S101 - True demands a login
            result = self._erase(org, find_person(org, self.context, value, self.options.recipient_key))
        result.unsearched = list_unsearched_objects(self.context)
        return result

    def of_folder(self) -> ErasureResult:
        """Repeats the erasure whose records the folder lists."""
        if self.folder is None or (listed := record_list.read_record_list(self.folder)) is None:
            raise InvalidArgument("out", f"the folder has no {record_list.FILE_NAME} of an earlier erasure.")
        return self.of_records(_records_in(listed))

    @contextmanager
    def _connect(self) -> Iterator["Org | None"]:
        if self.login is False or (self.login is None and not is_login_configured()):
            yield None
            return
        from cpod.org.session import connect  # The Salesforce client is slow to import.

        home = self.context.home
        with connect(home, self.login if isinstance(self.login, Login) else find_login(home.config)) as org:
            yield org

    def _erase(self, org: "Org | None", named: Collection[RecordRef]) -> ErasureResult:
        if self.folder is None:
            return self._run(org, named, self.options)
        named, reference = set(named), self.options.reference
        if earlier := record_list.read_record_list(self.folder):
            if named.isdisjoint(_records_in(earlier)):
                raise CpodError(
                    f"{self.folder} has an erasure of other records than those found now. To finish "
                    "that one, run "
                    f"`cpod erase --out {self.folder}` alone. For a new one, choose another folder."
                )
            named, reference = named | _records_in(earlier), reference or earlier.reference
        options = replace(self.options, now=True, reference=reference)
        if options.dry_run or not named:
            return self._run(org, named, options)

        salts = {each.id: each.salt for each in earlier.records} if earlier else {}
        listed = [
            ListedRecord(object=each.object, id=each.id, salt=salts.get(each.id)) for each in sorted(named)
        ]
        record_list.write_record_list(self.folder, RecordList(reference=reference, records=listed))
        result = self._run(org, named, options)
        if result.refusal:
            return result
        provable = {*result.records, *result.already_erased}
        listed = [
            ListedRecord(
                object=result.objects[each],
                id=each,
                salt=result.salts.get(each) if each in provable else None,
            )
            for each in result.findings
        ]
        result.files = [
            record_list.write_record_list(self.folder, RecordList(reference=reference, records=listed))
        ]
        if not (result.waiting or any(rotation.error for rotation in result.rotations)):
            for name in sorted(result.policies):
                result.files += self.write_proof(name, self.folder / name)
        return result

    def _run(self, org: "Org | None", named: Collection[RecordRef], options: ErasureOptions) -> ErasureResult:
        if org is None or not named:
            return erase.erase_unchecked(self.context, named, options)
        from cpod.org.erasure.checked import erase_checked

        return erase_checked(org, self.context, named, options, self.on_wait)


def _records_in(listed: RecordList) -> set[RecordRef]:
    return {RecordRef(each.object.lower(), each.id) for each in listed.records}
