"""`cpod approve`."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from cpod.cli.common import (
    HomeOption,
    JsonOption,
    ask,
    home_path,
    open_context,
    open_home,
    print_result,
    print_text,
)
from cpod.cli.operator_login import KeyOption, OperatorOption, log_in
from cpod.cli.outcomes import (
    destruction_text,
    progress_json,
    request_json,
    rotation_json,
    transition_text,
)
from cpod.errors import CpodError

if TYPE_CHECKING:
    from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

    from cpod.admin.approvals.queue import PendingRequest
    from cpod.admin.approvals.request import RequestGroup
    from cpod.admin.approve import ApprovalResult, ErasureProgress
    from cpod.admin.context import AdminContext
    from cpod.home import Home


def approve(
    request_id: Annotated[
        str | None, typer.Argument(metavar="ID", help="Without one, list what waits.")
    ] = None,
    file: Annotated[
        Path | None, typer.Option("--file", metavar="FILE", help="Sign this request file. Needs no home.")
    ] = None,
    export: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write request ID to a file, for operators elsewhere.")
    ] = None,
    signed: Annotated[
        Path | None, typer.Option("--import", metavar="FILE", help="Take in the approvals of a signed file.")
    ] = None,
    reject: Annotated[bool, typer.Option("--reject", help="Discard request ID.")] = False,
    yes: Annotated[bool, typer.Option("--yes", help="Do not ask before signing.")] = False,
    operator: OperatorOption = None,
    key: KeyOption = None,
    home: HomeOption = None,
    as_json: JsonOption = False,
) -> None:
    """List, sign or reject what waits for operators. The last approval carries the action out."""
    if sum(map(bool, (file, export, signed, reject))) > 1:
        raise typer.BadParameter("give only one of --file, --export, --import and --reject.")
    if (file or signed) and request_id:
        raise typer.BadParameter("a file names its own request, so give no ID.")
    if (export or reject) and not request_id:
        raise typer.BadParameter("name the request. `cpod approve` lists them.")
    if file:
        opened = open_home(home) if key is None and (home_path(home) / "cpod.yaml").exists() else None
        group, _ = _sign(_read_group(file), opened, operator, key, yes=yes)
        _write_group(file, group)
        text = f"Signed {file}. Take it to the proxy's host, and run `cpod approve --import FILE` there."
        print_result(progress_json(group.first), text, as_json=as_json)
        return

    from cpod.admin import approve as approving
    from cpod.admin.approvals.groups import join_summaries, summarize_groups
    from cpod.admin.approvals.request import Erase

    with open_context(home) as context:
        recipient_key = None
        if signed:
            members = approving.add_group_approvals(context, _read_group(signed))
            if (operator or key) and approving.needs_recipient(context, members):
                recipient_key = log_in(context.home, operator, key).recipient_key
            _carry_out_if_approved(context, members, recipient_key, as_json=as_json)
        elif request_id is None:
            waiting = approving.list_pending_requests(context)
            text = "\n".join(summarize_groups(waiting)) or "Nothing waits for approval."
            print_result({"requests": list(map(request_json, waiting))}, text, as_json=as_json)
        elif reject:
            members = approving.reject_request(context, request_id)
            text = f"Rejected: {join_summaries(members)}."
            if members[0].on_approval.placed_hold:
                text += " The policy stays suspended until `cpod resume`."
            if isinstance(members[0].request.statement, Erase):
                text += " The records can be read again."
            print_result({**_group_json(members), "rejected": True}, text, as_json=as_json)
        elif export:
            members = approving.find_requests(context, request_id)
            if export.exists():
                raise CpodError(f"{export} exists, and may hold approvals. Choose another name.")
            _write_group(export, approving.requests_to_sign(context, members))
            text = f"Wrote {export}. An operator signs it with `cpod approve --file FILE --key KEY`."
            print_result({**_group_json(members), "file": str(export)}, text, as_json=as_json)
        else:
            members = approving.find_requests(context, request_id)
            group = approving.requests_to_sign(context, members)
            if not group.is_approved:
                group, recipient_key = _sign(group, context.home, operator, key, yes=yes)
                members = approving.add_group_approvals(context, group)
            elif approving.needs_recipient(context, members):
                recipient_key = log_in(context.home, operator, key).recipient_key
            _carry_out_if_approved(context, members, recipient_key, as_json=as_json)


def _sign(
    group: "RequestGroup", home: "Home | None", name: str | None, key: Path | None, *, yes: bool
) -> "tuple[RequestGroup, X25519PrivateKey]":
    from cpod.admin.approvals.request import describe_group

    approvers = ", ".join(group.describe_approvers()) or "nobody yet"
    lines = [
        f"Request {group.first.id}, of the deployment with key {group.first.deployment_key}",
        *describe_group(group),
        f"Approved by: {approvers}. It takes {group.first.roster.m}.",
    ]
    print_text("\n  ".join(lines), err=True)
    if not yes and ask("Type approve to sign: ").lower() != "approve":
        raise CpodError("Nothing was signed. Scripts can pass --yes.")
    keys = log_in(home, name, key)
    return group.approved_by(keys.name, keys.signing_key), keys.recipient_key


def _group_json(members: "Sequence[PendingRequest]") -> dict[str, object]:
    return {**request_json(members[0]), "group": [member.request.id for member in members]}


def _carry_out_if_approved(
    context: "AdminContext",
    members: "Sequence[PendingRequest]",
    recipient_key: "X25519PrivateKey | None",
    *,
    as_json: bool,
) -> None:
    from cpod.admin.approvals.groups import summarize_groups
    from cpod.admin.approvals.queue import command_to_repeat
    from cpod.admin.approvals.request import Erase
    from cpod.admin.approve import ErasureProgress, carry_out
    from cpod.auth.operators import PublishedRoster
    from cpod.cli.sealed import sync_after_change

    if any(member.request.missing_approvals for member in members):
        text = "\n".join(summarize_groups(members))
        print_result({**_group_json(members), "done": False}, text, as_json=as_json)
        return
    result = carry_out(context, members[0], recipient_key)
    text, error = _describe_result(result)
    details = {}
    if isinstance(result, ErasureProgress):
        details = {"final": result.error is None, "rotations": list(map(rotation_json, result.rotations))}
        if isinstance(members[0].request.statement, Erase) and result.needs_only_operators:
            error = None  # What was approved is done, and the rest is a request of its own.
    outcome = {"done": error is None, "obstacle": error, **details}
    print_result({**_group_json(members), **outcome}, text, as_json=as_json)
    if isinstance(result, PublishedRoster):
        sync_after_change(context, must_finish=True)
    # Where the action's own command must be run again, approving is all that this one was asked to do.
    if error and not command_to_repeat(members[0].request.statement):
        raise typer.Exit(1)


def _describe_result(result: "ApprovalResult") -> tuple[str, str | None]:
    """What happened, and what keeps it from being finished."""
    from cpod.admin.approvals.queue import command_to_repeat
    from cpod.admin.approvals.request import Unprotect
    from cpod.admin.approve import ErasureProgress, RotationPending
    from cpod.admin.lifecycle import revocation, transitions
    from cpod.admin.rotation.result import RotationResult
    from cpod.auth import operators

    if isinstance(result, ErasureProgress):
        return _erasure_text(result), result.error
    if isinstance(result, RotationPending):
        return f"{_describe_result(result.done)[0]} Another rotation is due.\n  {result.error}", None
    if isinstance(result, transitions.Transition):
        return transition_text(result), result.delivery.error
    if isinstance(result, revocation.RevocationResult):
        return destruction_text(result), result.error
    if isinstance(result, RotationResult):
        if result.error:
            state = "WAITING FOR OPERATORS" if result.awaits_approval else "NOT FINISHED"
            return f"{result.policy}: {state}. {result.error}", result.error
        done = f"{result.policy}: rotated. Records erased for good: {result.erased:,}."
        return "\n  ".join([done, *result.describe_backups(), *result.notes]), None
    if isinstance(result, operators.PublishedRoster):
        names = ", ".join(one.name for one in result.roster.operators)
        behind = [
            f"{store} was not told ({why}). Run `cpod upkeep`." for store, why in result.stores_behind.items()
        ]
        return "\n  ".join([f"It now takes {result.roster.m} of: {names}.", *behind]), None
    if isinstance(result, Unprotect) and result.action == "drop":
        return f"{result.policy} no longer names {result.fields[0]}. Take it out of its file too.", None
    step = f"Run `cpod {command_to_repeat(result)}` again to carry it out."
    return f"Approved. {step}", step


def _erasure_text(progress: "ErasureProgress") -> str:
    lines = []
    for result in progress.rotations:
        if result in progress.unfinished:
            lines.append(f"{result.policy}: the erasure is approved, but NOT FINAL.\n  {result.error}")
        elif result.error:
            lines.append(f"{result.policy}: the erasure is final. Another rotation is due.\n  {result.error}")
        elif result.is_idle:
            lines.append(f"{result.policy}: the erasure is final.")
        else:
            lines.append(_describe_result(result)[0])
    return "\n".join(lines) or "No policy is left to rotate for this erasure."


def _read_group(file: Path) -> "RequestGroup":
    from cpod.admin.approvals.request import RequestGroup
    from cpod.files.textfile import read_text
    from cpod_keystore.protocol.statements import MalformedDocument

    try:
        return RequestGroup.from_file_text(read_text(file))
    except MalformedDocument as error:
        raise CpodError(f"{file} is not a request made by `cpod approve ID --export`: {error}.") from None


def _write_group(file: Path, group: "RequestGroup") -> None:
    from cpod_keystore.disk import write_atomically

    write_atomically(file, group.to_file_text())
