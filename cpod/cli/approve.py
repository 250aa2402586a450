"""`cpod approve`."""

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
    transition_text,
)
from cpod.errors import CpodError

if TYPE_CHECKING:
    from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

    from cpod.admin.approvals.queue import PendingRequest
    from cpod.admin.approvals.request import ApprovalRequest
    from cpod.admin.approve import ApprovalResult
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
        request, _ = _sign(_read_request(file), opened, operator, key, yes=yes)
        _write_request(file, request)
        text = f"Signed {file}. Take it to the proxy's host, and run `cpod approve --import FILE` there."
        print_result(progress_json(request), text, as_json=as_json)
        return

    from cpod.admin.approvals.request import Erase
    from cpod.admin.approve import (
        add_approvals,
        find_request,
        list_pending_requests,
        reject_request,
    )

    with open_context(home) as context:
        if signed:
            request = _read_request(signed)
            _carry_out_if_approved(
                context,
                add_approvals(context, request.subject, request.statement.approvals),
                as_json=as_json,
            )
        elif request_id is None:
            waiting = list_pending_requests(context)
            text = "\n".join(map(str, waiting)) or "Nothing waits for approval."
            print_result({"requests": list(map(request_json, waiting))}, text, as_json=as_json)
        elif reject:
            pending = reject_request(context, request_id)
            text = f"Rejected: {pending.summary}."
            if pending.on_approval.placed_hold:
                text += " The policy stays suspended until `cpod resume`."
            if isinstance(pending.request.statement, Erase):
                text += " The records can be read again."
            print_result({**request_json(pending), "rejected": True}, text, as_json=as_json)
        elif export:
            pending = find_request(context, request_id)
            if export.exists():
                raise CpodError(f"{export} exists, and may hold approvals. Choose another name.")
            _write_request(export, pending.request)
            text = f"Wrote {export}. An operator signs it with `cpod approve --file FILE --key KEY`."
            print_result({**request_json(pending), "file": str(export)}, text, as_json=as_json)
        else:
            pending, recipient_key = find_request(context, request_id), None
            if pending.request.missing_approvals:
                request, recipient_key = _sign(pending.request, context.home, operator, key, yes=yes)
                pending = add_approvals(context, request.subject, request.statement.approvals)
            _carry_out_if_approved(context, pending, recipient_key, as_json=as_json)


def _sign(
    request: "ApprovalRequest", home: "Home | None", name: str | None, key: Path | None, *, yes: bool
) -> "tuple[ApprovalRequest, X25519PrivateKey]":
    from cpod.admin.approvals.request import describe_request

    lines = [
        f"Request {request.id}, of the deployment with key {request.deployment_key}",
        *describe_request(request),
        f"Approved by: {', '.join(request.approvers) or 'nobody yet'}. It takes {request.roster.m}.",
    ]
    print_text("\n  ".join(lines), err=True)
    if not yes and ask("Type approve to sign: ").lower() != "approve":
        raise CpodError("Nothing was signed. Scripts can pass --yes.")
    keys = log_in(home, name, key)
    return request.approved_by(keys.name, keys.signing_key), keys.recipient_key


def _carry_out_if_approved(
    context: "AdminContext",
    pending: "PendingRequest",
    recipient_key: "X25519PrivateKey | None" = None,
    *,
    as_json: bool,
) -> None:
    from cpod.admin.approve import carry_out
    from cpod.auth.operators import PublishedRoster
    from cpod.cli.sealed import sync_after_change

    if pending.request.missing_approvals:
        print_result({**request_json(pending), "done": False}, str(pending), as_json=as_json)
        return
    result = carry_out(context, pending, recipient_key)
    text, error = _describe_result(result)
    outcome = {"done": error is None, "obstacle": error}
    print_result({**request_json(pending), **outcome}, text, as_json=as_json)
    if isinstance(result, PublishedRoster):
        sync_after_change(context, must_finish=True)
    if error:
        raise typer.Exit(1)


def _describe_result(result: "ApprovalResult") -> tuple[str, str | None]:
    """What happened, and what keeps it from being finished."""
    from cpod.admin.approve import (
        RotationPending,
    )
    from cpod.admin.lifecycle import revocation, transitions
    from cpod.admin.rotation import rotate
    from cpod.auth import operators

    if isinstance(result, RotationPending):
        if isinstance(result.done, rotate.RotationResult):
            done = f"{_describe_result(result.done)[0]} Another rotation is due."
        else:
            done = f"{result.done.policy}: the erasure is approved. A rotation makes it final."
        return f"{done}\n  {result.error}", None
    if isinstance(result, transitions.Transition):
        return transition_text(result), result.delivery.error
    if isinstance(result, revocation.RevocationResult):
        return destruction_text(result), result.error
    if isinstance(result, rotate.RotationResult):
        if result.error:
            return f"{result.policy}: NOT FINISHED. {result.error}", result.error
        saved = f" Older backups are dead; keep {result.backup}." if result.backup else ""
        return f"{result.policy}: rotated. Records erased for good: {result.erased:,}.{saved}", None
    if isinstance(result, operators.PublishedRoster):
        names = ", ".join(one.name for one in result.roster.operators)
        behind = [
            f"{store} was not told ({why}). Run `cpod upkeep`." for store, why in result.stores_behind.items()
        ]
        return "\n  ".join([f"It now takes {result.roster.m} of: {names}.", *behind]), None
    if result.action == "drop":
        return f"{result.policy} no longer names {result.fields[0]}. Take it out of its file too.", None
    command = "policy apply" if result.action in ("unseal", "loosen") else result.action
    step = f"Run `cpod {command}` again to carry it out."
    return f"Approved. {step}", step


def _read_request(file: Path) -> "ApprovalRequest":
    from cpod.admin.approvals.request import ApprovalRequest
    from cpod.files.textfile import read_text
    from cpod_keystore.protocol.statements import MalformedDocument

    try:
        return ApprovalRequest.from_json(read_text(file))
    except MalformedDocument as error:
        raise CpodError(f"{file} is not a request made by `cpod approve ID --export`: {error}.") from None


def _write_request(file: Path, request: "ApprovalRequest") -> None:
    from cpod_keystore.disk import write_atomically

    write_atomically(file, request.to_json() + "\n")
