"""How a change reaches running proxies.

A command raises the epoch along with its change. Each proxy polls, reloads and acknowledges. A proxy
that has not read the catalog for one lease refuses all work, so a command waits at most that long.
"""

import math
import time

from sqlalchemy import Connection, bindparam, select

from cpod.catalog.database import Catalog, insert_new
from cpod.catalog.tables import deployment, proxies

_POLL_SECONDS = 0.03
_OBEYED = select(proxies.c.epoch).where(proxies.c.holder == bindparam("holder"))
_EPOCHS = select(deployment.c.epoch, _OBEYED.scalar_subquery())


def publish_epoch(db: Connection) -> int:
    """Call in the transaction that makes a change, then pass the result to `wait_for_proxies`."""
    raised = deployment.update().values(epoch=deployment.c.epoch + 1).returning(deployment.c.epoch)
    return int(db.execute(raised).scalar_one())


def wait_for_proxies(catalog: Catalog, epoch: int) -> None:
    """Returns once every proxy obeys `epoch` or has stopped serving. Call after the commit."""
    started = time.monotonic()
    behind = proxies.c.epoch < epoch
    while True:
        with catalog.read() as db:
            leases = db.scalars(select(proxies.c.lease_ms).where(behind)).all()
        if not leases:
            return
        if time.monotonic() - started > max(leases) / 1000:
            with catalog.write() as db:
                db.execute(proxies.delete().where(behind))
            return
        time.sleep(_POLL_SECONDS)


def poll_epoch(db: Connection, holder: str) -> tuple[int, bool]:
    """The current epoch, and whether the catalog has this proxy's acknowledgement of it.

    Only then may the proxy serve for a lease: a command strikes off any proxy that is behind, and the
    next command would not wait for it.
    """
    epoch, acknowledged = db.execute(_EPOCHS, {"holder": holder}).one()
    return epoch, acknowledged == epoch


def register_proxy(db: Connection, holder: str, lease_seconds: float) -> None:
    lease_ms = math.ceil(lease_seconds * 1000)
    db.execute(insert_new(db, proxies).values(holder=holder, epoch=-1, lease_ms=lease_ms))


def acknowledge_epoch(db: Connection, holder: str, epoch: int, lease_seconds: float) -> None:
    """Records that a proxy obeys `epoch`, and that commands must wait for it from now on."""
    register_proxy(db, holder, lease_seconds)
    db.execute(proxies.update().where(proxies.c.holder == holder).values(epoch=epoch))


def deregister_proxy(db: Connection, holder: str) -> None:
    db.execute(proxies.delete().where(proxies.c.holder == holder))


def current_epoch(db: Connection) -> int:
    return int(db.execute(select(deployment.c.epoch)).scalar_one())
