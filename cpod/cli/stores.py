"""`cpod store`."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from cpod.cli.common import (
    HomeOption,
    JsonOption,
    open_home,
    print_json,
    print_result,
    print_text,
    table,
)
from cpod.errors import CpodError

if TYPE_CHECKING:
    from cpod.stores.status import StoreReport


def invite(
    out: Annotated[Path, typer.Option(metavar="FILE", help="Where to write.")] = Path("invitation.json"),
    name: Annotated[str, typer.Option(help="What custodians will call this machine.")] = "proxy",
    home: HomeOption = None,
    as_json: JsonOption = False,
) -> None:
    """Write the file with which custodians make a store for this deployment, or enrol this machine."""
    from cpod.stores.identity import DeploymentIdentity
    from cpod_keystore.protocol import introductions
    from cpod_keystore.protocol.store import StoreError

    try:
        introductions.checked_name(name)
    except ValueError as error:
        raise typer.BadParameter(str(error), param_hint="--name") from None
    invitation = DeploymentIdentity(open_home(home).path).invite(name)
    if out.exists():
        try:
            introductions.read_introduction(introductions.Invitation, out)
        except StoreError:
            raise CpodError(f"{out} exists and is not an invitation. Choose another --out.") from None
    out.write_text(invitation.to_json() + "\n")
    fingerprint = introductions.fingerprint(invitation)
    if as_json:
        print_json({"file": str(out), "fingerprint": fingerprint})
    else:
        print_text(
            f"Wrote {out}. It holds no secret.\nFingerprint: {fingerprint}\n"
            "Send the file to each custodian, and tell them the fingerprint another way, such as a call.\n"
            "They run `cpod-keystore init`, or `cpod-keystore enrol` if they have a store already."
        )


def add(
    card_file: Annotated[Path, typer.Argument(metavar="CARD", help="The card.json from the custodian.")],
    fingerprint: Annotated[
        str,
        typer.Option(prompt="Fingerprint that the custodian told you", help="As the custodian told it."),
    ],
    address: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="Where the store is, if not where its card says.")
    ] = None,
    home: HomeOption = None,
    as_json: JsonOption = False,
) -> None:
    """Pin a custodian's store. Run it again to change the address, or to undo `retire`."""
    from cpod.stores.identity import DeploymentIdentity
    from cpod_keystore.protocol import introductions
    from cpod_keystore.protocol.store import StoreError

    try:
        if address is not None:
            introductions.checked_address(address)
    except ValueError as error:
        raise typer.BadParameter(str(error), param_hint="--address") from None
    identity = DeploymentIdentity(open_home(home).path)
    try:
        card = introductions.read_introduction(introductions.StoreCard, card_file)
        introductions.check_fingerprint(card, fingerprint)
    except StoreError as error:
        raise CpodError(f"{error}.") from None
    identity.add_store(card, address)
    serving = len(identity.in_service())
    if as_json:
        print_json({**card.store.to_dict(), "address": address or card.address, "in_service": serving})
    else:
        print_text(
            f"Added {card.store.id} in zone {card.store.zone}. Custodians' stores in service: {serving}.\n"
            "New keys go to these alone, and need n of them (5 by default). `cpod rotate` moves old keys.\n"
            "Once all are added, give auditors a new `cpod trust` file."
        )


def list_stores(home: HomeOption = None, as_json: JsonOption = False) -> None:
    """Show every store, whether it answers, and how many policies depend on it."""
    from cpod.stores.status import report_stores

    reports = report_stores(open_home(home))
    print_result({"stores": [asdict(report) for report in reports]}, _table(reports), as_json=as_json)


def retire(
    store: Annotated[str, typer.Argument(metavar="STORE", help="Its name in `cpod store list`.")],
    home: HomeOption = None,
    as_json: JsonOption = False,
) -> None:
    """Give a store no new keys. Nothing is destroyed, and its receipts stay valid."""
    from cpod.stores.identity import DeploymentIdentity
    from cpod.stores.status import policies_by_store

    opened = open_home(home)
    dependants = policies_by_store(opened).get(store, [])
    identity = DeploymentIdentity(opened.path)
    identity.retire_store(store)
    serving = len(identity.in_service())
    if as_json:
        print_json({"id": store, "policies": dependants, "in_service": serving})
        return
    print_text(f"{store} gets no new keys. Stores in service: {serving}.")
    if dependants:
        print_text(f"Keep it running until `cpod rotate` has moved these policies: {', '.join(dependants)}.")
    else:
        print_text("No policy's current key is there. Keep it running while `cpod status` names it.")


def _table(reports: "list[StoreReport]") -> str:
    rows = [("STORE", "ZONE", "ADDRESS", "NEW KEYS", "POLICIES", "ANSWERS")]
    rows += [
        (
            report.id,
            report.zone,
            report.address or "embedded",
            "yes" if report.in_service else "no",
            str(len(report.policies)),
            f"no: {report.problem}" if report.problem else "yes",
        )
        for report in reports
    ]
    return table(rows)
