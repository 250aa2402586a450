"""A reverse proxy that encrypts Salesforce fields and deletes them by destroying their key.

The names in `__all__` are the Python API, which docs/reference/python-api.md describes:

    with cpod.Deployment.open("~/.cpod") as deployment:
        deployment.revoke("contacts", now=True)
"""

from importlib import import_module
from typing import TYPE_CHECKING

from cpod.errors import CpodError, Incomplete, InvalidArgument, Refusal, Unavailable

__version__ = "0.1.0"

__all__ = [
    "ApprovalNeeded",
    "CpodError",
    "Deployment",
    "Home",
    "Incomplete",
    "InvalidArgument",
    "Refusal",
    "Unavailable",
    "__version__",
    "verify",
]

# These are imported on first use, so that `cpod --help` and the verifier load no database library.
_MODULES = {
    "ApprovalNeeded": "cpod.admin.approvals.queue",
    "Deployment": "cpod.api.deployment",
    "Home": "cpod.home",
    "verify": "cpod.api.verification",
}

if TYPE_CHECKING:
    from cpod.admin.approvals.queue import ApprovalNeeded
    from cpod.api.deployment import Deployment
    from cpod.api.verification import verify
    from cpod.home import Home
else:

    def __getattr__(name):
        if name not in _MODULES:
            raise AttributeError(f"module 'cpod' has no attribute {name!r}")
        return getattr(import_module(_MODULES[name]), name)

    def __dir__():
        return sorted({*globals(), *_MODULES})
