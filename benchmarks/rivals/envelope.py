"""Tink's envelope AEAD for each field. The key-encryption key is in memory, which no KMS can beat.

As a program it is the plain loop over a CSV file: python -m benchmarks.rivals.envelope FILE
"""

import base64
import csv
import io
import json
import sys
import time
from pathlib import Path

import tink
from tink import aead

from benchmarks.payloads import FIELDS, MARKS

aead.register()
_TEMPLATE = aead.aead_key_templates.AES256_GCM
_ENVELOPE = aead.KmsEnvelopeAead(_TEMPLATE, tink.new_keyset_handle(_TEMPLATE).primitive(aead.Aead))
CONTEXTS = {field: field.encode() for field in FIELDS}


def encrypt(text: str, context: bytes) -> str:
    return base64.b64encode(_ENVELOPE.encrypt(text.encode(), context)).decode()


def decrypt(text: str, context: bytes) -> str:
    return _ENVELOPE.decrypt(base64.b64decode(text), context).decode()


def _converted(text: str, convert) -> str:
    output, rows = io.StringIO(), csv.reader(io.StringIO(text))
    writer, header = csv.writer(output, lineterminator="\n"), next(rows)
    columns = [(header.index(field), context) for field, context in CONTEXTS.items()]
    writer.writerow(header)
    for row in rows:
        for column, context in columns:
            row[column] = convert(row[column], context)
        writer.writerow(row)
    return output.getvalue()


def main(file: str) -> None:
    plain, started = Path(file).read_text(), time.perf_counter()
    sealed, halfway = _converted(plain, encrypt), time.perf_counter()
    opened, ended = _converted(sealed, decrypt), time.perf_counter()
    if opened != plain or any(mark.decode() in sealed for mark in MARKS):
        raise SystemExit("Tink's loop gave a wrong answer.")
    print(json.dumps({"upload": halfway - started, "download": ended - halfway}))


if __name__ == "__main__":
    main(sys.argv[1])
