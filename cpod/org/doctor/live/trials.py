"""Runs the trials: writes records through the proxy, and compares what comes back with what was written."""

import secrets
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import count
from typing import Any

from cpod.crypto.tokens import is_reference
from cpod.errors import CpodError
from cpod.org.doctor.live import effects
from cpod.org.doctor.live.apis import BulkApi, RecordApi, RestApi
from cpod.org.doctor.live.effects import Effect, Outcome, Step
from cpod.org.doctor.live.ledger import Ledger, MadeRecord
from cpod.org.doctor.live.plan import (
    TEXT_TYPES,
    LivePlan,
    Trial,
    fields_by_name,
    is_required,
    made_up_value,
    why_unwritable,
)
from cpod.org.doctor.live.report import LiveReport
from cpod.org.job_keys import JobKeys
from cpod.org.metadata import Json, OrgMetadata
from cpod.org.records import org_time, read_by_id, read_object_fields
from cpod.org.session import Org, OrgError, checked_name
from cpod.org.walk import tokens_in_text
from cpod.proxy.protect.encryption_plan import is_marker

MARK_PREFIX = "cpod-test-"
_MAX_PARENT_DEPTH = 4
_FIELDS_PER_QUERY = 100  # Keeps the URL under 16 KB.
# Errors with these codes say nothing about a record's values.
_NOT_ABOUT_VALUES = ("CPOD_", "JOB_FAILED", "STORAGE_LIMIT", "UNABLE_TO_LOCK", "INSUFFICIENT_ACCESS")


class _CannotTry(CpodError):
    """No record can be made for a trial. The message says why."""

    def __init__(self, cause: str, code: str | None = None) -> None:
        super().__init__(cause)
        self.code = code


@dataclass(slots=True)
class _Sample:
    """A record that was saved, with the values that it should have."""

    record: MadeRecord
    values: dict[str, Any] = field(repr=False)
    intact: list[str] = field(default_factory=list)  # The protected fields whose tokens are whole.


class TrialRunner:
    """Runs a plan, and adds an outcome to the report for each field and step.

    `direct` sees what Salesforce stores, and `proxied` is a client of the proxy. Whatever is left in the org
    is in the ledger.
    """

    def __init__(
        self,
        direct: Org,
        proxied: Org,
        keys: JobKeys,
        metadata: OrgMetadata,
        ledger: Ledger,
        report: LiveReport,
        user_id: str,
    ) -> None:
        self._direct, self._keys, self._metadata = direct, keys, metadata
        self._ledger, self._report, self._user_id = ledger, report, user_id
        self._rest, self._bulk = RestApi(proxied), BulkApi(proxied, ledger)
        self._policies = keys.snapshot().policies
        run = MARK_PREFIX + secrets.token_hex(3)
        # Each is 20 characters long, which every field that can be protected has room for.
        self._marks = (f"{run}{number:04x}" for number in count())
        self._plan = LivePlan({})
        self._parents: dict[str, _Sample] = {}  # By object.
        self._demanded: dict[str, set[str]] = {}  # By object, the fields that only an error showed required.

    def run(self, plan: LivePlan) -> None:
        self._plan, self._report.has_begun = plan, True
        for trial in plan.trials:
            # The first API's records stay while the second's are made, for duplicate rules to compare with.
            made = [(api, self._try_api(api, trial)) for api in (self._rest, self._bulk)]
            for api, samples in made:
                for sample in samples:
                    self._try_delete(api, trial, sample)

    def _try_api(self, api: RecordApi, trial: Trial) -> list[_Sample]:
        samples: list[_Sample] = []
        first, step = len(self._report.outcomes), Step.CREATE
        try:
            samples += self._create_all(api, trial)
            for sample in samples:
                self._inspect(api, trial, sample, Step.CREATE, [*trial.rules])
            step = Step.READ
            for sample in samples:
                self._try_read(api, trial, sample)
            step = Step.SEARCH
            for sample in samples:
                self._try_search(api, trial, sample)
            step = Step.UPDATE
            for sample in samples if api is self._rest else ():
                self._try_update(trial, sample, self._updateable(trial, sample))
        except CpodError as error:
            done = {each.field for each in self._report.outcomes[first:] if each.step is step}
            code = error.code if isinstance(error, OrgError | _CannotTry) else None
            for name in _or_whole_record([name for name in trial.rules if name not in done]):
                self._note(api, trial, name, step, Effect.NOT_CHECKED, code=code, cause=str(error))
        return samples

    def _create_all(self, api: RecordApi, trial: Trial) -> Iterator[_Sample]:
        """Creates a record with every field. If that is rejected, finds the fields at fault with several."""
        try:
            yield self._create(api, trial, [*trial.rules])
            return
        except OrgError as error:
            rejection = _require_rejection(error)
        described = fields_by_name(trial.object, self._metadata)
        required = [name for name in trial.rules if self._is_needed(trial.object, described[name])]
        optional = [name for name in trial.rules if name not in required]
        try:
            yield self._create(api, trial, [])
        except OrgError as error:
            code = _require_rejection(error).code
            for name in required:
                if name in error.fields or not set(error.fields) & described.keys():
                    self._note(api, trial, name, Step.CREATE, Effect.REJECTED, code=code)
            named = ", ".join(name for name in error.fields if name in described)
            raise _CannotTry(
                f"Salesforce rejects even a record with only the required fields ({code}"
                f"{named and f' for {named}'}). If a rule wants a value, give it with --set.",
                code,
            ) from None
        yield from self._narrow_down(api, trial, optional, rejection)

    def _narrow_down(
        self, api: RecordApi, trial: Trial, names: Sequence[str], rejection: OrgError
    ) -> Iterator[_Sample]:
        """Tries each half of the fields that were rejected together."""
        is_explained = False
        for half in (names[: len(names) // 2], names[len(names) // 2 :]) if len(names) > 1 else ():
            try:
                yield self._create(api, trial, half)
            except OrgError as error:
                is_explained = True
                yield from self._narrow_down(api, trial, half, _require_rejection(error))
        if not is_explained:
            for name in _or_whole_record(names):
                self._note(api, trial, name, Step.CREATE, Effect.REJECTED, code=rejection.code)

    def _create(self, api: RecordApi, trial: Trial, names: Sequence[str], depth: int = 0) -> _Sample:
        """Creates a record with these protected fields and whatever else the object needs."""
        described = fields_by_name(trial.object, self._metadata)
        while True:
            mark = next(self._marks)
            values = self._make_values(trial, names, mark, depth)
            record = MadeRecord(
                object=checked_name(trial.object),
                mark=mark,
                user_id=self._user_id,
                sent_at=org_time(self._direct),
            )
            self._ledger.records.append(record)
            try:
                self._ledger.save()
                record.id = api.create(record, values)
                return _Sample(record, values)
            except OrgError as error:
                # After an outage it may exist. If it has a job, the clean-up reads the job's results.
                if record.job_id is None and (error.status < 500 or api is self._bulk):
                    self._ledger.records.remove(record)
                demanded = self._demanded.setdefault(trial.object, set())
                missing = {name for name in error.fields if described.get(name, {}).get("createable")}
                if error.code != "REQUIRED_FIELD_MISSING" or not missing - demanded - values.keys():
                    raise
                demanded |= missing
            finally:
                self._ledger.save()

    def _make_values(self, trial: Trial, names: Sequence[str], mark: str, depth: int) -> dict[str, Any]:
        described = fields_by_name(trial.object, self._metadata)
        protected = self._policies.fields_of(trial.object.lower())
        values = {**self._plan.given.get(trial.object, {}), **trial.selectors}
        for name, each in described.items():
            if values.get(name) is not None or not (name in names or self._is_needed(trial.object, each)):
                continue
            if each["type"] == "reference":
                values[name] = self._find_parent(trial.object, each, depth)
            elif (
                value := made_up_value(each, next(self._marks) if name.lower() in protected else mark)
            ) is not None:
                values[name] = value
        # The mark goes where a person will see it, and where the clean-up can if the reply is lost.
        free = [
            each
            for name, each in described.items()
            if each["createable"] and each["type"] in TEXT_TYPES and each["length"] >= len(mark)
            if name not in values and name.lower() not in protected
            if each.get("nameField") or name in ("Subject", "Description")
        ]
        if free and mark not in values.values():
            values[max(free, key=lambda each: bool(each.get("nameField")))["name"]] = mark
        return values

    def _is_needed(self, object_name: str, described: Json) -> bool:
        return is_required(described) or described["name"] in self._demanded.get(object_name, ())

    def _find_parent(self, object_name: str, lookup: Json, depth: int) -> str:
        """Returns the id for a required lookup: this user's, or that of a record made for the purpose."""
        if "User" in lookup["referenceTo"]:
            return self._user_id
        name = f"{object_name}.{lookup['name']}"
        cause = f"It needs {name}, and no record can be made for that. Give an id with --set {name}=ID."
        usable = [each for each in lookup["referenceTo"] if not why_unwritable(each, self._metadata)]
        if not usable or depth >= _MAX_PARENT_DEPTH:
            raise _CannotTry(cause)
        if (parent := usable[0]) not in self._parents:
            trial = next((each for each in self._plan.trials if each.object == parent), Trial(parent, {}, {}))
            try:
                self._parents[parent] = self._create(self._rest, trial, [], depth + 1)
            except OrgError as error:
                raise _CannotTry(f"{cause} {error}", error.code) from None
        return str(self._parents[parent].record.id)

    def _inspect(
        self, api: RecordApi, trial: Trial, sample: _Sample, step: Step, names: Sequence[str]
    ) -> None:
        """Reads the record as Salesforce stores it, and notes what became of each token."""
        row = self._read_stored(sample.record)
        written = {name: sample.values[name] for name in trial.rules if name in sample.values}
        stored = {name: row.get(name) or "" for name in written}
        others = {f"{trial.object}.{name}": text for name, text in row.items()}
        for parent in self._parents.values():
            if parent.record.id in sample.values.values():
                found = self._read_stored(parent.record).items()
                others |= {
                    f"{parent.record.object}.{name}": text
                    for name, text in found
                    if name not in parent.values
                }
        texts = (text for text in others.values() if isinstance(text, str))
        decrypted = self._keys.decrypt({token for text in texts for token in tokens_in_text(text)})
        moved = self._find_moved(trial, sample.record)
        for name in (name for name in names if name in written):
            effect = effects.judge_stored(stored[name], written[name], decrypted)
            token = effects.whole_token(stored[name]) if effect is Effect.OK else None
            if token and step is Step.CREATE:
                sample.intact.append(name)
            is_held = is_reference(token.encode()) if token else None
            self._note(api, trial, name, step, Effect.MOVED if name in moved else effect, is_held=is_held)
        qualified = {f"{trial.object}.{name}": name for name in written}
        sources = {
            token: key
            for token, value in decrypted.items()
            for key, name in qualified.items()
            if written[name] == value
        }
        # A token that decrypts to anything else is another record's, or this one's from before an update.
        foreign = decrypted.keys() - sources.keys()
        others = {
            key: text
            for key, text in others.items()
            if not (isinstance(text, str) and any(each in text for each in foreign))
        }
        for source, target in effects.find_copies(
            {key: stored[name] for key, name in qualified.items()}, others, sources
        ):
            self._note(api, trial, source and qualified[source], step, Effect.COPIED, copied_to=target)

    def _read_stored(self, record: MadeRecord) -> dict[str, Any]:
        """Returns a record's text fields, without those that Salesforce derives from the others."""
        described = fields_by_name(record.object, self._metadata)
        compounds = {
            each.get("compoundFieldName")
            for name, each in described.items()
            if each.get("compoundFieldName") != name
        }
        names = [
            checked_name(name)
            for name, each in described.items()
            if each["soapType"] == "xsd:string" and not each["calculated"]
            if each["createable"] or name not in compounds
        ]
        row: dict[str, Any] = {}
        for start in range(0, len(names), _FIELDS_PER_QUERY):
            chunk = names[start : start + _FIELDS_PER_QUERY]
            if not (rows := list(self._direct.query(_select(chunk, record)))):
                raise _CannotTry("The record was saved, but this user cannot see it.")
            row |= {name: rows[0].get(name) for name in chunk}
        return row

    def _find_moved(self, trial: Trial, record: MadeRecord) -> set[str]:
        """Returns the fields that the stored selectors put under another rule than the trial's."""
        key = trial.object.lower()
        if not self._policies.selectors(key):
            return set()
        sobject = read_object_fields(self._direct, self._policies, trial.object)
        return {
            name
            for stored in read_by_id(self._direct, sobject, [str(record.id)])
            for name, rule in trial.rules.items()
            if self._policies.governing(key, name.lower(), stored.selectors) != rule
        }

    def _try_read(self, api: RecordApi, trial: Trial, sample: _Sample) -> None:
        rows = api.query(_select(sample.intact, sample.record)) if sample.intact else []
        for name in sample.intact:
            text = rows[0].get(name) if rows else None
            if text != sample.values[name] and text and is_marker(text, trial.rules[name]):
                cause = "This caller may not read it. Give --operator, or a token that may in $CPOD_TOKEN."
                self._note(api, trial, name, Step.READ, Effect.NOT_CHECKED, cause=cause)
            else:
                effect = Effect.OK if text == sample.values[name] else Effect.WRONG_ANSWER
                self._note(api, trial, name, Step.READ, effect)

    def _try_search(self, api: RecordApi, trial: Trial, sample: _Sample) -> None:
        described = fields_by_name(trial.object, self._metadata)
        for name in sample.intact:
            if not (
                self._policies.is_searchable(trial.object.lower(), name.lower())
                and described[name]["filterable"]
            ):
                continue
            try:
                rows = api.query(f"SELECT Id FROM {trial.object} WHERE {name} = '{sample.values[name]}'")  # noqa: S608 - checked names, and a value made here
            except OrgError as error:
                self._note(
                    api, trial, name, Step.SEARCH, Effect.NOT_CHECKED, code=error.code, cause=str(error)
                )
            else:
                is_found = [row["Id"] for row in rows] == [sample.record.id]
                self._note(api, trial, name, Step.SEARCH, Effect.OK if is_found else Effect.WRONG_ANSWER)

    def _updateable(self, trial: Trial, sample: _Sample) -> list[str]:
        if not self._metadata.describe(trial.object)["updateable"]:
            return []
        described = fields_by_name(trial.object, self._metadata)
        return [name for name in sample.intact if described[name]["updateable"]]

    def _try_update(self, trial: Trial, sample: _Sample, names: Sequence[str]) -> None:
        """Gives the fields new values. If that is rejected, tries each field alone."""
        if not names:
            return
        described = fields_by_name(trial.object, self._metadata)
        values = {name: made_up_value(described[name], next(self._marks), is_long=True) for name in names}
        try:
            self._rest.update(sample.record, values)
        except OrgError as error:
            code = _require_rejection(error).code
            if len(names) == 1:
                self._note(self._rest, trial, names[0], Step.UPDATE, Effect.REJECTED, code=code)
            for name in names if len(names) > 1 else ():
                self._try_update(trial, sample, [name])
        else:
            sample.values |= values
            self._inspect(self._rest, trial, sample, Step.UPDATE, names)

    def _try_delete(self, api: RecordApi, trial: Trial, sample: _Sample) -> None:
        """Deletes a record through the proxy. It stays in the ledger, as it is still in the recycle bin."""
        try:
            api.delete(sample.record)
        except CpodError as error:
            code = error.code if isinstance(error, OrgError) else None
            self._note(api, trial, None, Step.DELETE, Effect.NOT_CHECKED, code=code, cause=str(error))
        else:
            self._note(api, trial, None, Step.DELETE, Effect.OK)

    def _note(
        self, api: RecordApi, trial: Trial, name: str | None, step: Step, effect: Effect, **details: Any
    ) -> None:
        self._report.outcomes.append(Outcome(trial.object, name, step, effect, api.name, **details))


def _require_rejection(error: OrgError) -> OrgError:
    """Returns an error with which Salesforce rejected a record for its values, and raises any other."""
    if error.status != 400 or error.code.startswith(_NOT_ABOUT_VALUES):
        raise error
    return error


def _or_whole_record(names: Sequence[str]) -> Sequence[str | None]:
    return names or [None]


def _select(names: Sequence[str], record: MadeRecord) -> str:
    return f"SELECT {', '.join(map(checked_name, names))} FROM {record.object} WHERE Id = '{record.id}'"  # noqa: S608 - checked names and id
