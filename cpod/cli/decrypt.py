"""`cpod decrypt`."""

import os
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from cpod.cli.common import (
    HomeOption,
    IdColumnOption,
    JsonOption,
    open_home,
    print_result,
)
from cpod.cli.operator_login import NAME_VARIABLE, KeyOption, OperatorOption, log_in

if TYPE_CHECKING:
    from cpod.org.exports.decrypt import DecryptReport


_PLACES_SHOWN = 10


def decrypt(
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="A Data Loader CSV, a report, or a weekly export's zip.")
    ],
    out: Annotated[Path, typer.Option("--out", metavar="FILE", help="The new file. It must not exist.")],
    policy: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Only this policy's rows. May be repeated.")
    ] = None,
    customer: Annotated[
        str | None, typer.Option(metavar="NAME", help="Only the rows of this customer and its sub-accounts.")
    ] = None,
    exact: Annotated[
        bool,
        typer.Option("--exact", help="For programs: put no ' before cells that a spreadsheet would run."),
    ] = False,
    encoding: Annotated[
        str | None, typer.Option(metavar="NAME", help="The input's encoding, as cp932. Default: detected.")
    ] = None,
    id_column: IdColumnOption = None,
    operator: OperatorOption = None,
    key: KeyOption = None,
    home: HomeOption = None,
    as_json: JsonOption = False,
) -> None:
    """Write a copy of an export with values in place of tokens. It does not contact Salesforce.

    Revoking a policy does not reach the copy, and the policy's proof says that one was made.
    """
    if policy and customer is not None:
        raise typer.BadParameter("give --policy or --customer, not both.")
    try:
        if encoding is not None:
            "".encode(encoding)
    except (LookupError, ValueError):
        raise typer.BadParameter("is not a text encoding, such as cp932.", param_hint="--encoding") from None

    from cpod.org.exports.decrypt import DecryptOptions, decrypt_export

    opened = open_home(home)
    token = os.environ.get("CPOD_TOKEN", "").strip() or None
    is_operator = operator or key or (os.environ.get(NAME_VARIABLE) and not token)
    credential = log_in(opened, operator, key) if is_operator else token
    options = DecryptOptions(policy or (), customer, encoding, exact, id_column)
    report = decrypt_export(opened, file, out, options, credential)
    print_result(
        {"out": str(out), "exact": exact, **asdict(report)}, _text(report, out, exact=exact), as_json=as_json
    )
    if report.values.unreadable:
        raise typer.Exit(1)


def _text(report: "DecryptReport", out: Path, *, exact: bool) -> str:
    values = report.values
    formulas = (
        "Cells that a spreadsheet would RUN, so do not open it in one"
        if exact
        else "Cells given a leading ' so that no spreadsheet runs them (--exact adds none)"
    )
    counts = {
        "Rows": report.rows,
        f"Values decrypted under {', '.join(report.policies) or 'no policy'}": values.opened,
    }
    notes = {
        "Values deleted for good": values.deleted,
        "Values of other policies, withheld": values.restricted,
        "DAMAGED or unknown tokens, written as [unreadable]": values.unreadable,
        "Files left out": report.files_left_out,
        "Rows left out": report.rows_left_out,
        formulas: report.formulas,
    }
    counts |= {label: count for label, count in notes.items() if count}
    lines = [f"Wrote {out}, in the clear.", *(f"  {label}: {count:,}" for label, count in counts.items())]
    if report.doubtful:
        lines.append(
            f"CHECK the rows that were left out because they may be someone else's: {report.doubtful:,}, "
            f"first at {', '.join(report.doubtful_at[:_PLACES_SHOWN])}."
        )
    if guessed := report.read_as_windows_1252:
        lines.append(f"Read as Windows-1252: {', '.join(guessed)}. If letters look wrong, give --encoding.")
    return "\n".join(lines)
