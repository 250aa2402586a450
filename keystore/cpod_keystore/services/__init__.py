"""The key services that a store can use. Each module here is one, and is found by its name.

A module has a class `Service` that implements `KeyService` of `cpod_keystore/key_service.py`.
"""

import importlib
import pkgutil
from typing import cast

from cpod_keystore.key_service import KeyService
from cpod_keystore.protocol.store import StoreError

MAX_ADDRESS_CHARACTERS = 1024


def service_names() -> list[str]:
    return sorted(module.name.replace("_", "-") for module in pkgutil.iter_modules(__path__))


def open_service(address: str) -> KeyService:
    """The service at `NAME:LOCATION`. No error quotes the address, in case someone put a secret in it."""
    name, _, location = address.partition(":")
    if name not in service_names() or not location:
        raise StoreError(
            "a key service is NAME:LOCATION, as in transit:https://bao.example.com:8200/transit, "
            "and the names "
            f"are {', '.join(service_names())}"
        )
    if len(address) > MAX_ADDRESS_CHARACTERS or not address.isprintable():
        raise StoreError(f"a key service's address has at most {MAX_ADDRESS_CHARACTERS} printable characters")
    try:
        module = importlib.import_module(f"{__name__}.{name.replace('-', '_')}")
    except ImportError:
        raise StoreError(
            f"its key service needs a library. Install cpod with its extra: cpod[{name}]"
        ) from None
    return cast(KeyService, module.Service(location))
