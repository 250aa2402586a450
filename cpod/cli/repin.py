"""`cpod repin`."""

from dataclasses import asdict
from typing import Annotated

import typer

from cpod.cli.common import HomeOption, JsonOption, open_context, print_result
from cpod.errors import InvalidArgument


def repin(
    org_id: Annotated[str, typer.Argument(metavar="ORG_ID", help="The new org's id, which starts with 00D.")],
    old_org_gone: Annotated[
        bool,
        typer.Option(
            "--old-org-gone", help="The old org no longer exists, so give up unsettled writes to it."
        ),
    ] = False,
    home: HomeOption = None,
    as_json: JsonOption = False,
) -> None:
    """Serve another org in place of the pinned one, as after a sandbox refresh.

    The new org's users can then decrypt its tokens, and the old org's users are refused. The change goes in
    the audit log. If there are operators, they must approve it first.
    """
    from cpod.admin import repin as repinning

    with open_context(home) as context:
        try:
            result = repinning.repin(context, org_id, old_org_gone=old_org_gone)
        except InvalidArgument as error:
            raise typer.BadParameter(error.problem, param_hint="ORG_ID") from None
        setting = context.home.config.org_id
    lines = [f"cpod serves org {result.org_id}."]
    if result.old_org_id != result.org_id:
        lines = [
            f"cpod serves org {result.org_id} in place of {result.old_org_id}.",
            "Run `cpod scan`: earlier scans say nothing about this org.",
        ]
    if setting and setting[:15] != result.org_id:
        lines.append("cpod.yaml still has the old org_id. Update it when convenient.")
    print_result(asdict(result), "\n".join(lines), as_json=as_json)
