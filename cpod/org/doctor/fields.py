"""Checks that each field which a policy names exists, can store a token, and is accessible to this user."""

from collections.abc import Iterator

from cpod.crypto.tokens import REFERENCE_LENGTH
from cpod.org.doctor.findings import DoctorFinding, failure, unchecked, warning
from cpod.org.doctor.scope import DoctorScope
from cpod.org.metadata import did_you_mean
from cpod.policy import Rule
from cpod.salesforce.exposure import fields_that_repeat
from cpod.salesforce.person_accounts import has_person_accounts, twin_of
from cpod.salesforce.schema import FieldSchema, ObjectSchema
from cpod.salesforce.values import why_unfit_for_token


def check_fields(scope: DoctorScope) -> Iterator[DoctorFinding]:
    for rule in scope.rules:
        schema = scope.metadata.get(rule.object)
        if schema is None:
            guess = did_you_mean(rule.object, (each["name"] for each in scope.metadata.objects.values()))
            remedy = f"Correct the name in policy {rule.policy}, or give this user access to the object."
            yield failure(rule.object, f"The org shows this user no such object.{guess}", remedy)
            continue
        for name in sorted(rule.when.keys() - schema.fields.keys()):
            yield failure(
                f"{schema.name}.{name}",
                f"The `when` of {rule.policy} tests a field that the org does not show this user."
                + did_you_mean(name, _field_names(schema)),
                "Correct the name, or give this user access to the field.",
            )
        if (field := schema.fields.get(rule.field.lower())) is None:
            yield _missing_field_finding(rule, schema)
        elif not rule.forbid:
            yield from _check_fits_token(rule, field, f"{schema.name}.{field.name}")
            yield from _check_other_ways_in(scope, schema, field)
    for (policy, object_name), names in scope.person_fields.items():
        if schema := scope.metadata.get(object_name):
            for name in names:
                yield from _check_person_field(scope, policy, schema, name)


def check_permissions(scope: DoctorScope) -> Iterator[DoctorFinding]:
    """Checks what this login may read and edit. The proxy's clients may log in as other users."""
    for rule in scope.rules:
        if scope.metadata.get(rule.object) is None:
            yield unchecked(rule.object, "The org does not show the object.")
            continue
        described = scope.metadata.describe(rule.object)
        name = described["name"]
        field = next((f for f in described["fields"] if f["name"].lower() == rule.field.lower()), None)
        if not described["queryable"]:
            yield failure(name, "This user cannot query it, so no scan can run.", "Grant Read on the object.")
        elif not described["updateable"]:
            problem = "This user cannot edit it, so `cpod migrate` and `cpod release` cannot."
            yield warning(name, problem, "Grant Edit on the object.")
        elif field is None:
            if not rule.forbid:
                yield unchecked(f"{name}.{rule.field}", "The org does not show the field.")
        elif not field["updateable"] and not field.get("calculated"):
            yield warning(
                f"{name}.{field['name']}",
                "This user cannot edit it, so `cpod migrate` and `cpod release` cannot.",
                "Grant Edit in the field's field-level security.",
            )
    if not scope.metadata.sees_all_records():
        yield warning(
            "View All Data",
            "This user lacks it. Records that sharing hides would be neither scanned nor migrated.",
            "Grant it to the user who runs cpod's jobs.",
        )


def _missing_field_finding(rule: Rule, schema: ObjectSchema) -> DoctorFinding:
    subject = f"{rule.object}.{rule.field}"
    guess = did_you_mean(rule.field, _field_names(schema))
    remedy = (
        "Give this user access to the field. If the name is wrong, apply the right one, then run "
        f"`cpod policy drop {rule.policy} {subject}`."
    )
    if rule.forbid:
        problem = "The org shows this user no such field. If it is misspelt, the real one is not forbidden."
        return warning(subject, problem + guess, remedy)
    problem = "The org shows this user no such field, so the proxy may refuse writes to the object."
    return failure(subject, problem + guess, remedy)


def _check_fits_token(rule: Rule, field: FieldSchema, subject: str) -> Iterator[DoctorFinding]:
    drop = f"`cpod policy drop {rule.policy} {rule.object}.{rule.field}`"
    if cause := why_unfit_for_token(field, REFERENCE_LENGTH):
        change = "Turn the picklists off" if field.picklist else "Change the field"
        remedy = f"{change} in Setup, or take it out of the policy ({drop}, once applied)."
        yield failure(subject, f"It cannot be protected: {cause}.", remedy)
        return
    if field.has_default:
        problem = "Salesforce fills it in when a client does not, and that value is in the clear."
        yield warning(subject, problem, "Remove the default in Setup, or always send a value.")
    if field.type == "email":
        problem = "Salesforce holds no real address, so mail that it sends to this field reaches nobody."
        yield warning(subject, problem, "Send such mail from a client that reads through cpod.")


def _check_other_ways_in(
    scope: DoctorScope, schema: ObjectSchema, field: FieldSchema
) -> Iterator[DoctorFinding]:
    """Finds the other fields through which a client could write this one's value."""
    object_name, name, subject = schema.name.lower(), field.name.lower(), f"{schema.name}.{field.name}"
    named = {rule.origin for rule in scope.rules}
    for other in fields_that_repeat(object_name, name):
        if other in schema.fields and schema.fields[other].writable and f"{object_name}.{other}" not in named:
            label = f"{schema.name}.{schema.fields[other].name}"
            problem = f"{label} may have the same value, so the proxy refuses writes to it."
            yield warning(subject, problem, f"Name {label} in a policy too.")
    if not has_person_accounts(schema):
        return
    if (object_name, name) == ("account", "name") and named.isdisjoint(
        {"account.lastname", "contact.lastname"}
    ):
        problem = "Salesforce makes a person account's name from its parts, which are in the clear."
        yield warning(subject, problem, "Protect Contact.FirstName and Contact.LastName too.")
    if object_name == "contact" and f"account.{twin_of(object_name, name)}" in named:
        problem = "A policy names the same field on Account. That one governs it in person accounts."
        yield warning(subject, problem, "Give both the same access rules, mask and `search`.")


def _check_person_field(
    scope: DoctorScope, policy: str, schema: ObjectSchema, name: str
) -> Iterator[DoctorFinding]:
    """Checks that `cpod erase --person` can find records by a field that `person` names."""
    subject = f"{schema.name}.{name}"
    if (field := schema.fields.get(name.lower())) is None:
        yield failure(
            subject,
            f"The `person` of {policy} names a field that the org does not show this user."
            + did_you_mean(name, _field_names(schema)),
            "Correct the name, or give this user access to the field.",
        )
        return
    identified = {object_name for (_, object_name), names in scope.person_fields.items() if names}
    if field.type == "reference" and identified.isdisjoint(map(str.lower, field.reference_to)):
        yield failure(
            subject,
            f"The `person` of {policy} names a lookup to an object that has no `person`, so it finds nobody.",
            "Give that object a `person` in a policy, or name another field.",
        )
    for rule in scope.rules:
        if rule.origin == subject.lower() and not (rule.forbid or rule.search):
            yield warning(
                subject,
                f"It identifies a person, but {rule.policy} encrypts it without `search`, so erasing a "
                f"person has to read every {schema.name}.",
                "Set `search: true` on it. docs/reference/search.md says what the index reveals.",
            )


def _field_names(schema: ObjectSchema) -> Iterator[str]:
    return (field.name for field in schema.fields.values())
