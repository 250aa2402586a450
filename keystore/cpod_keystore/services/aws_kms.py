"""AWS KMS, at `aws-kms:REGION`.

KMS deletes a key that it generated only after seven days or more, in which that can be cancelled. It deletes
imported key material at once. So each key gets random material that is imported and then forgotten. Only the
same material could make the key decrypt again.
"""

import logging
import os
import re
import time
from contextlib import suppress
from functools import cache, cached_property
from typing import Any

import boto3
import botocore.loaders
import botocore.session
from botocore.config import Config
from botocore.exceptions import BotoCoreError, ClientError, ConnectionError, HTTPClientError
from cryptography.hazmat.primitives.asymmetric import padding, rsa
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.serialization import load_der_public_key

from cpod_keystore.key_service import (
    REQUEST_SECONDS,
    Busy,
    KeyState,
    ServiceError,
    Unreachable,
    checked_url,
    split_options,
)
from cpod_keystore.protocol.statements import Json
from cpod_keystore.protocol.store import StoreError

_WAITING_DAYS = 7  # The least that KMS allows before it deletes a key.
_IN_USE = "Encrypts one key fragment of a cpod store. Deleting it loses that fragment."
_DESTROYED = "Its cpod store has deleted its key material."
_NOTE_TAG = "cpod-note"

# KMS is eventually consistent, so a key that was just made or changed may be missing or in its earlier state.
_PASSING = {
    "AlreadyExistsException",
    "DependencyTimeoutException",
    "KeyUnavailableException",
    "KMSInternalException",
    "KMSInvalidStateException",
    "ThrottlingException",
}


class _NotFound(Busy):
    """KMS knows no such key or alias, or does not know it yet."""


@cache
def _load_api() -> Any:
    """botocore's description of KMS, read once for all stores.

    Reading it is most of the work of making a client. On a busy machine, several stores that each did so in
    their first call would all answer too late.
    """
    loader = botocore.loaders.create_loader(os.environ.get("AWS_DATA_PATH"))
    loader.load_data_with_path("endpoints")
    for part in ("service-2", "endpoint-rule-set-1"):
        loader.load_service_model("kms", part)
    return loader


class Service:
    """A `KeyService` whose names are aliases.

    A reference is the key's ARN, the time at which it was made and the id of its material, with spaces
    between. Unlike an alias, these cannot be pointed at something else.
    """

    def __init__(self, location: str) -> None:
        self._region, self._options = split_options(location, ("profile", "endpoint"))
        if not re.fullmatch(r"[a-z]+(-[a-z]+)+-[0-9]+", self._region):
            raise StoreError("AWS KMS is named with its region, as in aws-kms:eu-central-1")
        if "endpoint" in self._options:
            checked_url(self._options["endpoint"])
        self._unnamed: dict[str, Json] = {}  # By name, new keys whose alias KMS has not shown yet.
        self._api = _load_api()

    def create(self, name: str) -> str:
        key = self._describe(name, None) or self._make(name)
        material_id = key.get("CurrentKeyMaterialId")
        if key["Origin"] != "EXTERNAL" or key.get("MultiRegion") or key["Description"] == _DESTROYED:
            raise ServiceError("its key service has a key of that name which the store cannot use")
        if key["KeyState"] == "PendingImport":
            material_id = self._import_material(key["Arn"])
        self._unnamed.pop(name, None)
        return f"{key['Arn']} {int(key['CreationDate'].timestamp())} {material_id or ''}"

    def encrypt(self, reference: str, secret: bytes) -> bytes:
        return bytes(self._call("encrypt", KeyId=reference.split()[0], Plaintext=secret)["CiphertextBlob"])

    def decrypt(self, reference: str, ciphertext: bytes) -> bytes:
        return bytes(
            self._call("decrypt", KeyId=reference.split()[0], CiphertextBlob=ciphertext)["Plaintext"]
        )

    def state(self, name: str, reference: str | None) -> KeyState:
        key = self._describe(name, reference)
        if key is None:
            # An ARN is never given to another key, and a deleted key cannot be restored.
            return KeyState.DESTROYED if reference else KeyState.ABSENT
        if key["Description"] == _DESTROYED and key["KeyState"] in ("PendingImport", "PendingDeletion"):
            return KeyState.DESTROYED
        return KeyState.ABSENT if key["KeyState"] == "PendingImport" else KeyState.ALIVE

    def destroy(self, name: str, reference: str | None) -> None:
        key = self._describe(name, reference)
        if key is None:
            return
        arn = key["Arn"]
        if key["KeyState"] == "PendingDeletion":
            if key["Description"] == _DESTROYED:
                return
            # In this state KMS does not show whether the material is there.
            raise ServiceError(
                f"someone has scheduled the deletion of {arn}, which can be undone. Cancel that, so that "
                "the store can delete the key's material"
            )
        # Without its id, KMS would delete the newest material, which after a rotation is someone else's.
        material_id = reference.split(" ")[2] if reference else None
        material = {"KeyMaterialId": material_id} if material_id else {}
        self._call("delete_imported_key_material", KeyId=arn, **material)
        if self._call("describe_key", KeyId=arn)["KeyMetadata"]["KeyState"] != "PendingImport":
            raise Busy("its key service still has the key that it was told to destroy")
        self._call("update_key_description", KeyId=arn, Description=_DESTROYED)
        # KMS charges for an empty key too, but not for one that awaits deletion.
        self._call("schedule_key_deletion", KeyId=arn, PendingWindowInDays=_WAITING_DAYS)

    def discard(self, name: str) -> None:
        self.destroy(name, None)
        if self._describe(name, None):
            self._call("delete_alias", AliasName=f"alias/{name}")
        elif key := self._unnamed.get(name):
            self._call("schedule_key_deletion", KeyId=key["Arn"], PendingWindowInDays=_WAITING_DAYS)
        self._unnamed.pop(name, None)

    def write_note(self, name: str, number: int) -> None:
        if (key := self._describe(name, None)) and key["KeyState"] != "PendingDeletion":
            self._call(
                "tag_resource", KeyId=key["Arn"], Tags=[{"TagKey": _NOTE_TAG, "TagValue": str(number)}]
            )

    def read_note(self, name: str) -> int:
        key = self._describe(name, None)
        tags = self._call("list_resource_tags", KeyId=key["Arn"], Limit=50)["Tags"] if key else ()
        return next((int(tag["TagValue"]) for tag in tags if tag["TagKey"] == _NOTE_TAG), 0)

    def _make(self, name: str) -> Json:
        """Makes an empty key and its alias. KMS would make another key for each repeated request."""
        if name not in self._unnamed:
            tags = [{"TagKey": "cpod", "TagValue": name}]
            made = self._call("create_key", Origin="EXTERNAL", Description=_IN_USE, Tags=tags)
            self._unnamed[name] = made["KeyMetadata"]
        self._call("create_alias", AliasName=f"alias/{name}", TargetKeyId=self._unnamed[name]["Arn"])
        return self._unnamed[name]

    def _import_material(self, arn: str) -> str | None:
        how = {"WrappingAlgorithm": "RSAES_OAEP_SHA_256", "WrappingKeySpec": "RSA_4096"}
        parameters = self._call("get_parameters_for_import", KeyId=arn, **how)
        public = load_der_public_key(parameters["PublicKey"])
        if not isinstance(public, rsa.RSAPublicKey):
            raise ServiceError("its key service gave a wrapping key that is not RSA")
        imported = self._call(
            "import_key_material",
            KeyId=arn,
            ImportToken=parameters["ImportToken"],
            EncryptedKeyMaterial=public.encrypt(
                os.urandom(32), padding.OAEP(padding.MGF1(SHA256()), SHA256(), None)
            ),
            ExpirationModel="KEY_MATERIAL_DOES_NOT_EXPIRE",
        )
        return imported.get("KeyMaterialId")

    def _describe(self, name: str, reference: str | None) -> Json | None:
        arn, made_at = reference.split()[:2] if reference else (f"alias/{name}", None)
        with suppress(_NotFound):
            return dict(self._call("describe_key", KeyId=arn)["KeyMetadata"])
        if made_at and time.time() < int(made_at) + _WAITING_DAYS * 86400:
            raise Busy("its key service does not show a key that is too new to have been deleted")
        return None

    def _call(self, operation: str, **parameters: object) -> Json:
        # Only the error's code is passed on: the text of one about a signature repeats the session token.
        try:
            return dict(getattr(self._client, operation)(**parameters))
        except ClientError as error:
            code = re.sub(r"[^A-Za-z0-9]", "", str(error.response.get("Error", {}).get("Code")))[:64]
            is_passing = code in _PASSING or error.response["ResponseMetadata"]["HTTPStatusCode"] >= 500
            kind = _NotFound if code == "NotFoundException" else Busy if is_passing else ServiceError
            raise kind(f"its key service answered {code} to {error.operation_name}") from None
        except (ConnectionError, HTTPClientError) as error:
            raise Unreachable(f"its key service cannot be reached ({type(error).__name__})") from None
        except BotoCoreError as error:
            self.__dict__.pop("_client", None)  # A client looks for credentials only when it is made.
            raise Unreachable(
                f"its AWS credentials or settings do not work ({type(error).__name__})"
            ) from None

    @cached_property
    def _client(self) -> Any:
        # At the level DEBUG, botocore logs credentials, decrypted keys and the request that imports a key.
        logger = logging.getLogger("botocore")
        logger.setLevel(max(logger.getEffectiveLevel(), logging.WARNING))
        config = Config(
            connect_timeout=REQUEST_SECONDS,
            read_timeout=REQUEST_SECONDS,
            retries={"mode": "standard", "total_max_attempts": 1},
            # AWS_ENDPOINT_URL may be meant for an object store.
            ignore_configured_endpoint_urls=True,
        )
        core = botocore.session.get_session()
        core.register_component("data_loader", self._api)
        session = boto3.Session(
            botocore_session=core, profile_name=self._options.get("profile"), region_name=self._region
        )
        return session.client("kms", endpoint_url=self._options.get("endpoint"), config=config)
