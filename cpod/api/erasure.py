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
    from cpod.org.erasure.person import PersonSearch
    from cpod.org.session import Org


@dataclass(frozen=True, slots=True)
class Erasing:
    """One call's erasure. Each of its methods names the records in another way."""

    context: AdminContext
    options: ErasureOptions
    login: Login | bool | None  # None stands for the environment's, if it has one. False forbids any.
    folder: Path | None
    write_proof: Callable[[str, Path, str | None], list[Path]]
    on_wait: Callable[[int, float], None] | None

    def __post_init__(self) -> None:
        if self.options.reference is not None:
            check_reference(self.options.reference)

    def of_records(self, named: Collection[RecordRef]) -> ErasureResult:
        with self._connect() as org:
            return self._erase(org, named)

    def of_person(self, value: str) -> ErasureResult:
        from cpod.org.erasure.person import PersonSearch, check_person, comparable, list_unsearched_objects
        from cpod.org.settle import settle

        check_person(self.context, value)
        if comparable(value) in comparable(self.options.reference or ""):
            raise InvalidArgument(
                "reference", "it goes into the audit log for good, so it must not name the person."
            )
        if self.login is False:
            raise InvalidArgument("login", "only the org can tell which records are a person's.")
        with replace(self, login=self.login or True)._connect() as org:
            assert org is not None  # noqa: S101 - True demands a login
            search = PersonSearch(
                org, self.context, value, self.options.recipient_key, can_resume=bool(self.folder)
            )
            found = search.find(settle(org, self.context, may_discard=False)) if self.folder else set()
            result = self._erase(org, found, search)
        result.reasons = {
            record.id: reason for record, reason in search.reasons.items() if record.id in result.findings
        }
        result.doubtful = sorted(record.id for record in search.doubtful if record.id not in result.findings)
        with self.context.catalog.read() as db:  # Values under those pages could not be compared with hers.
            result.missing_pages = erase.count_missing_pages(db)
        result.unsearched = list_unsearched_objects(self.context)
        return result

    def of_folder(self) -> ErasureResult:
        """Repeats the erasure whose records the folder lists."""
        if self.folder is None or (listed := record_list.read_record_list(self.folder)) is None:
            raise InvalidArgument("out", f"the folder has no {record_list.FILE_NAME} of an earlier erasure.")
        if listed.needs_search:
            raise CpodError(
                "That erasure of a person ended before all writes had, so she may have more records. "
                f"Finish it with `cpod erase --person VALUE --out {self.folder}`."
            )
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

    def _erase(
        self, org: "Org | None", named: Collection[RecordRef], search: "PersonSearch | None" = None
    ) -> ErasureResult:
        if self.folder is None:
            return self._run(org, named, self.options, search)
        earlier = record_list.read_record_list(self.folder) or RecordList(records=[])
        known = _records_in(earlier)
        if known and known.isdisjoint(named) and not (search and earlier.needs_search):
            raise CpodError(
                f"{self.folder} has an erasure of other records than those found now. To finish that one, "
                f"run `cpod erase --out {self.folder}` alone. For a new one, choose another folder."
            )
        options = replace(self.options, now=True, reference=self.options.reference or earlier.reference)
        new = [ListedRecord(object=each.object, id=each.id) for each in sorted(set(named) - known)]
        if new and not options.dry_run:
            listed = RecordList(
                reference=options.reference, needs_search=earlier.needs_search, records=earlier.records + new
            )
            record_list.write_record_list(self.folder, listed)

        result = self._run(org, {*named, *known}, options, search)
        if options.dry_run or result.refusal or not result.findings:
            return result
        needs_search = bool(result.unsettled_keys) if search else earlier.needs_search
        listed = RecordList(
            reference=options.reference, needs_search=needs_search, records=_list_records(result)
        )
        result.files = [record_list.write_record_list(self.folder, listed)]
        if not (
            result.waiting or result.missing_pages or any(rotation.error for rotation in result.rotations)
        ):
            for name in sorted(result.policies):
                own = next(each.id for each in listed.records if name in each.policies)
                result.files += self.write_proof(name, self.folder / name, None)
                result.files += self.write_proof(
                    name, self.folder / name / "request", options.reference or own
                )
        return result

    def _run(
        self,
        org: "Org | None",
        named: Collection[RecordRef],
        options: ErasureOptions,
        search: "PersonSearch | None",
    ) -> ErasureResult:
        if org is None or not (named or search):
            return erase.erase_unchecked(self.context, named, options)
        from cpod.org.erasure.checked import erase_checked

        return erase_checked(org, self.context, named, options, self.on_wait, search)


def _list_records(result: ErasureResult) -> list[ListedRecord]:
    provable = {*result.records, *result.already_erased}
    return [
        ListedRecord(
            object=result.objects[each],
            id=each,
            salt=result.salts[each] if each in provable else None,
            policies=policies,
        )
        for each, policies in result.policies_by_record.items()
    ]


def _records_in(listed: RecordList) -> set[RecordRef]:
    return {RecordRef(each.object.lower(), each.id) for each in listed.records}
