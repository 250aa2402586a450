"""AES keys in a PKCS#11 token. Only this module needs python-pkcs11, and every failure is a StoreError."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any, TypeVar

import pkcs11
from pkcs11 import Attribute, GCMParams, KeyType, Mechanism, MechanismFlag, ObjectClass, TokenFlag

from cpod_keystore.protocol.store import StoreError

T = TypeVar("T")

# One thread makes every call. A process has one login for each token, and modules are started without
# locking. They also leave errors in OpenSSL's queue for the calling thread, which would break its TLS.
_CALLER = ThreadPoolExecutor(1, "pkcs11")

_ASKED = {Attribute.PRIVATE: True, Attribute.SENSITIVE: True, Attribute.EXTRACTABLE: False}
_REQUIRED = _ASKED | {
    Attribute.TOKEN: True,
    Attribute.ALWAYS_SENSITIVE: True,
    Attribute.NEVER_EXTRACTABLE: True,
}
_BAD_PIN = (pkcs11.PinIncorrect, pkcs11.PinInvalid, pkcs11.PinLenRange, pkcs11.PinExpired, pkcs11.PinLocked)


class HsmKey:
    def __init__(self, handle: Any) -> None:
        self._handle = handle

    def is_confined(self) -> bool:
        """Whether the token says that it keeps the key, and that the value has never been able to leave."""
        return all(self._handle[name] == value for name, value in _REQUIRED.items())

    def encrypt(self, nonce: bytes, text: bytes, context: bytes) -> bytes:
        how = GCMParams(nonce, context)
        return bytes(self._handle.encrypt(text, mechanism=Mechanism.AES_GCM, mechanism_param=how))

    def decrypt(self, nonce: bytes, text: bytes, context: bytes) -> bytes:
        how = GCMParams(nonce, context)
        return bytes(self._handle.decrypt(text, mechanism=Mechanism.AES_GCM, mechanism_param=how))

    def destroy(self) -> None:
        self._handle.destroy()


class HsmSession:
    def __init__(self, session: Any) -> None:
        self._session = session

    def find(self, label: str) -> list[HsmKey]:
        wanted = {Attribute.CLASS: ObjectClass.SECRET_KEY, Attribute.LABEL: label}
        return [HsmKey(handle) for handle in self._session.get_objects(wanted)]

    def generate(self, label: str) -> HsmKey:
        uses = MechanismFlag.ENCRYPT | MechanismFlag.DECRYPT
        options = {"label": label, "store": True, "capabilities": uses, "template": _ASKED}
        return HsmKey(self._session.generate_key(KeyType.AES, 256, **options))


class Hsm:
    def __init__(self, module: str, label: str, pin: str) -> None:
        self._module, self._label, self._pin = module, label, pin
        self._refusal: str | None = None

    def use(self, work: Callable[[HsmSession], T]) -> T:
        """Logs in each time, so that no session goes stale while a token is away."""
        return _CALLER.submit(self._use, work).result()

    def _use(self, work: Callable[[HsmSession], T]) -> T:
        if self._refusal:
            raise StoreError(self._refusal)
        library = self._library()
        try:
            with self._present(library).open(rw=True, user_pin=self._pin) as session:
                return work(HsmSession(session))
        except (pkcs11.PKCS11Error, StoreError) as error:
            with suppress(pkcs11.PKCS11Error):
                library.finalize()  # Some modules see a token come back only when started afresh.
            if isinstance(error, StoreError):
                raise
            cause = type(error).__name__
            if isinstance(error, _BAD_PIN):
                # Never offered again: a few wrong PINs lock a token, and some then wipe themselves.
                self._refusal = f"its token refused the PIN ({cause}). Start it again with the right one"
            raise StoreError(self._refusal or f"its token {self._label} failed ({cause})") from None

    def _library(self) -> Any:
        try:
            return pkcs11.lib(self._module)
        except RuntimeError as error:
            cause = str(error) or type(error).__name__
            raise StoreError(f"its PKCS#11 module {self._module} cannot be started ({cause})") from None

    def _present(self, library: Any) -> Any:
        tokens = list(library.get_tokens(token_label=self._label))
        if not tokens:
            raise StoreError(f"its token {self._label} is absent. Connect it, and check its label")
        if len(tokens) > 1:
            raise StoreError(f"{len(tokens)} tokens have the label {self._label}. Give each its own")
        if tokens[0].flags & TokenFlag.USER_PIN_FINAL_TRY:
            raise StoreError("one more wrong PIN would lock its token. First log in with the vendor's tool")
        return tokens[0]
