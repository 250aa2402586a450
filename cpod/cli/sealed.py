"""`cpod sealed`: keeping the holders of sealed policies in step with the tokens and operators."""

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
from cpod.errors import CpodError

if TYPE_CHECKING:
    from pathlib import Path

    from cpod.admin.context import AdminContext
    from cpod.admin.sync_recipients import SealedPolicyStatus, SyncResult


def list_holders(home: HomeOption = None, as_json: JsonOption = False) -> None:
    """Show each sealed policy's holders as the catalog has them, and what waits for an operator."""
    from cpod.admin import sync_recipients

    with open_context(home) as context:
        standings = sync_recipients.list_sealed_policies(context)
    print_result(
        list(map(_standing_json, standings)),
        "\n".join(map(_standing_text, standings)) or "No policy is sealed.",
        as_json=as_json,
    )


def sync(
    operator: OperatorOption = None,
    key: KeyOption = None,
    home: HomeOption = None,
    as_json: JsonOption = False,
) -> None:
    """Grant keys to new holders, and rotate away from former ones. It asks before each widening."""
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
    """For commands that have just changed a token, an operator or a policy. It prints to stderr only.

    With `must_finish`, it also fails while a rotation's old key has yet to be destroyed.
    """
    try:
        results = _sync(context, None, None)
    except CpodError as error:
        raise CpodError(f"Sealed policies wait for `cpod sealed sync`. {error}") from None
    for result in results:
        print_text(_result_text(result), err=True)
    if failed := [result.policy for result in results if result.error or result.declined]:
        raise CpodError(f"`cpod sealed sync` has more to do for {', '.join(failed)}.")
    unfinished = [result.rotation for result in results if result.rotation and result.rotation.error]
    if failed := [outcome.policy for outcome in unfinished if must_finish or outcome.manifest is None]:
        raise CpodError(f"The rotation of {', '.join(failed)} is not finished.")


def _sync(context: "AdminContext", operator: str | None, key_file: "Path | None") -> "list[SyncResult]":
    from cpod.admin.sync_recipients import needs_sync, sync_sealed_policies

    if not needs_sync(context):
        return []
    return sync_sealed_policies(context, log_in(context.home, operator, key_file).recipient_key, _confirm)


def _confirm(question: str) -> bool:
    """No option answers for the operator: these questions are what stops a planted token."""
    return ask(f"{question} [y/N] ").lower() in ("y", "yes")


def _standing_text(standing: "SealedPolicyStatus") -> str:
    state = "sealed" if standing.manifest.access_key else "NOT SEALED YET"
    lines = [f"{standing.row.name}: {state}, generation {standing.manifest.generation}."]
    lines += (
        f"  {holder} ({standing.known.get(holder, 'no longer valid')})" for holder in standing.recipients
    )
    if standing.is_rotating:
        lines.append(f"  Its previous key still exists. Run `cpod rotate {standing.row.name}`.")
    if needs := standing.pending_actions:
        lines.append(f"  Waits for `cpod sealed sync` to: {'; '.join(needs)}.")
    return "\n".join(lines)


def _standing_json(standing: "SealedPolicyStatus") -> dict[str, object]:
    return {
        "policy": standing.row.name,
        "sealed": standing.manifest.access_key is not None,
        "generation": standing.manifest.generation,
        "holders": [holder.to_dict() for holder in standing.recipients],
        "waiting": standing.pending_actions,
        "rotating": standing.is_rotating,
    }


def _result_text(result: "SyncResult") -> str:

    name = result.policy
    lines = [f"{name}: {holder} now holds the key." for holder in result.granted]
    lines += (f"{name}: {holder} no longer holds the key." for holder in result.removed)
    lines += (f"{name}: you did not agree to {action}." for action in result.declined)
    if result.rotation:
        lines.append(rotation_text(result.rotation))
    if result.error:
        lines.append(f"{name}: {result.error}")
    return "\n".join(lines) or f"{name}: its holders are up to date."


def _result_json(result: "SyncResult") -> dict[str, object]:

    return {
        "policy": result.policy,
        "granted": [holder.to_dict() for holder in result.granted],
        "removed": [holder.to_dict() for holder in result.removed],
        "declined": result.declined,
        "rotation": result.rotation and rotation_json(result.rotation),
        "obstacle": result.error,
    }
