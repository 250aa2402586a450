import os
import shutil
import subprocess
from pathlib import Path

import pytest

from tests.support.named_org import environment
from tests.support.stack import deployed

HERE = Path(__file__).parent
POLICY = "{policy: contacts, objects: {Contact: {fields: {LastName: {}, Email: {search: true}}}}}"

pytestmark = pytest.mark.skipif(
    not (shutil.which("node") and (HERE / "node_modules/jsforce").is_dir())
    and not os.environ.get("CPOD_REQUIRE_JSFORCE"),
    reason="needs Node and `make jsforce`",
)


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    with deployed(tmp_path_factory.mktemp("jsforce"), POLICY) as stack:
        yield stack


@pytest.mark.parametrize("workflow", ["oauth", "crud", "query", "bulk1", "bulk2", "soap", "streaming"])
def test_jsforce_completes(stack, workflow):
    done = subprocess.run(
        ["node", HERE / "workflows.js", workflow, stack.proxy.url],
        env=environment(NODE_EXTRA_CA_CERTS=stack.ca, HOME=str(stack.folder)),
        capture_output=True,
        text=True,
        timeout=40,
    )
    assert done.stdout == "done", done.stderr
    assert stack.places_holding("Marigold") == []
