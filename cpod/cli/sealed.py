"""`cpod sealed`: keeping the recipients of sealed policies in step with the client tokens and operators."""

from typing import TYPE_CHECKING

import typer

from cpod.cli.common import (
    HomeOption,
    JsonOption,
    ask,
    open_context,
    print_result,
    print_text,
)
from cpod.cli.operator_login import KeyOption, OperatorOption, log_in
from cpod.cli.outcomes import (
    rotation_json,
    rotation_text,
)
from cpod.errors import CpodError, WaitingForOperators

if TYPE_CHECKING:
    from pathlib import Path

    from cpod.admin.context import AdminContext
    from cpod.admin.sync_recipients import SealedPolicyStatus, SyncResult


def list_recipients(home: HomeOption = None, as_json: JsonOption = False) -> None:
    """Show each sealed policy's recipients as the catalog has them, and what waits for an operator."""
    from cpod.admin import sync_recipients

    with open_context(home) as context:
        policies = sync_recipients.list_sealed_policies(context)
    print_result(
        list(map(_policy_json, policies)),
        "\n".join(map(_policy_text, policies)) or "No policy is sealed.",
        as_json=as_json,
    )


def sync(
    operator: OperatorOption = None,
    key: KeyOption = None,
    home: HomeOption = None,
    as_json: JsonOption = False,
) -> None:
    """Add new recipients, and rotate away from former ones. It asks before each widening."""
    with open_context(home) as context:
        results = _sync(context, operator, key)
    print_result(
        list(map(_result_json, results)),
        "\n".join(map(_result_text, results)) or "Nothing waits.",
        as_json=as_json,
    )
    if not all(result.is_complete for result in results):
        raise typer.Exit(1)


def sync_after_change(context: "AdminContext", *, must_finish: bool = False) -> None:
    """Syncs after a command has changed a client token, an operator or a policy. It prints to stderr only.

    With `must_finish`, it also fails while a rotation's old key has yet to be destroyed.
    """
    try:
        results = _sync(context, None, None)
    except CpodError as error:
        raise CpodError(f"Sealed policies wait for `cpod sealed sync`. {error}") from None
    for result in results:
        print_text(_result_text(result), err=True)
    if failed := [
        each.policy for each in results if each.declined or (each.error and not each.awaits_approval)
    ]:
        raise CpodError(f"`cpod sealed sync` has more to do for {', '.join(failed)}.")
    unfinished = [
        rotation
        for rotation in (result.rotation for result in results)
        if rotation and rotation.error and (must_finish or rotation.manifest is None)
    ]
    if failed := [rotation.policy for rotation in unfinished if not rotation.awaits_approval]:
        raise CpodError(f"The rotation of {', '.join(failed)} is not finished.")
    waiting = {result.policy for result in results if result.awaits_approval}
    if waiting := waiting | {rotation.policy for rotation in unfinished}:
        raise WaitingForOperators(
            f"The change to {', '.join(sorted(waiting))} waits for operators, as above."
        )


def _sync(context: "AdminContext", operator: str | None, key_file: "Path | None") -> "list[SyncResult]":
    from cpod.admin.sync_recipients import needs_sync, sync_sealed_policies

    if not needs_sync(context):
        return []
    return sync_sealed_policies(context, log_in(context.home, operator, key_file).recipient_key, _confirm)


def _confirm(question: str) -> bool:
    """No option answers for the operator: these questions are what stops a planted token."""
    return ask(f"{question} [y/N] ").lower() in ("y", "yes")


def _policy_text(policy: "SealedPolicyStatus") -> str:
    state = "sealed" if policy.manifest.access_key else "NOT SEALED YET"
    lines = [f"{policy.row.name}: {state}, generation {policy.manifest.generation}."]
    lines += (
        f"  {recipient} ({policy.known.get(recipient, 'no longer valid')})" for recipient in policy.recipients
    )
    if policy.is_rotating:
        lines.append(f"  Its previous key still exists. Run `cpod rotate {policy.row.name}`.")
    if actions := policy.pending_actions:
        lines.append(f"  Waits for `cpod sealed sync` to: {'; '.join(actions)}.")
    return "\n".join(lines)


def _policy_json(policy: "SealedPolicyStatus") -> dict[str, object]:
    return {
        "policy": policy.row.name,
        "sealed": policy.manifest.access_key is not None,
        "generation": policy.manifest.generation,
        "holders": [recipient.to_dict() for recipient in policy.recipients],
        "waiting": policy.pending_actions,
        "rotating": policy.is_rotating,
    }


def _result_text(result: "SyncResult") -> str:

    name = result.policy
    lines = [f"{name}: {recipient} now holds the key." for recipient in result.granted]
    lines += (f"{name}: {recipient} no longer holds the key." for recipient in result.removed)
    lines += (f"{name}: you did not agree to {action}." for action in result.declined)
    if result.rotation:
        lines.append(rotation_text(result.rotation))
    if result.error:
        lines.append(f"{name}: {result.error}")
    return "\n".join(lines) or f"{name}: its recipients are up to date."


def _result_json(result: "SyncResult") -> dict[str, object]:

    return {
        "policy": result.policy,
        "granted": [recipient.to_dict() for recipient in result.granted],
        "removed": [recipient.to_dict() for recipient in result.removed],
        "declined": result.declined,
        "rotation": result.rotation and rotation_json(result.rotation),
        "obstacle": result.error,
    }
