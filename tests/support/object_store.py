"""moto's S3 server on loopback, with made-up credentials."""

import logging
from contextlib import contextmanager

import pytest
import requests


@contextmanager
def s3_bucket(name="backups"):
    """Yields the environment in which `s3://NAME` is an empty bucket."""
    pytest.importorskip("obstore")
    moto = pytest.importorskip("moto.server")
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = moto.ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    try:
        endpoint = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
        with requests.Session() as session:
            session.trust_env = False
            session.put(f"{endpoint}/{name}", timeout=60).raise_for_status()
        yield {
            "AWS_ENDPOINT_URL": endpoint,
            "AWS_ENDPOINT_URL_S3": endpoint,
            "AWS_ALLOW_HTTP": "true",
            "AWS_REGION": "us-east-1",
            "AWS_ACCESS_KEY_ID": "made-up",
            "AWS_SECRET_ACCESS_KEY": "made-up",
            # With those keys no instance metadata is asked for. If it were, the request would stay here.
            "AWS_EC2_METADATA_DISABLED": "true",
            "AWS_METADATA_ENDPOINT": endpoint,
            "NO_PROXY": "127.0.0.1,localhost",
        }
    finally:
        server.stop()
