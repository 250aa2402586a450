"""Traffic recorded from real orgs. It is not in the repository: $CPOD_RECORDINGS names its folder."""

import os
from pathlib import Path

import pytest

RECORDINGS = Path(folder).absolute() if (folder := os.environ.get("CPOD_RECORDINGS")) else None
SKIP_REASON = "CPOD_RECORDINGS is not set"
needs_recordings = pytest.mark.skipif(RECORDINGS is None, reason=SKIP_REASON)
