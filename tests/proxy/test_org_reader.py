"""The calls that cpod makes to Salesforce on a caller's behalf."""

import math
from contextlib import aclosing

from cpod.config import Config
from cpod.proxy.upstream.client import Upstream
from cpod.proxy.upstream.identity import Caller
from cpod.proxy.upstream.org_reader import DescribeCache, OrgReader
from cpod.sandbox import Sandbox


async def test_an_update_by_cpod_runs_no_assignment_rules():
    sandbox = Sandbox(record=True)
    caller = Caller("005000000000001AAA", "admin@sandbox.example", sandbox.token, math.inf)
    with sandbox.running() as url:
        async with aclosing(Upstream(Config(upstream=url))) as upstream:
            headers = {"Authorization": f"Bearer {sandbox.token}", "Content-Type": "application/json"}
            with await upstream.send("POST", "/services/data/v59.0/sobjects/Case", headers, b"{}") as reply:
                record_id = reply.headers["Location"].rpartition("/")[2]
            org = OrgReader(DescribeCache(upstream, catalog=None), caller, "v59.0")
            await org.update_record(
                await org.with_schemas(lambda: org.get("Case")), record_id, {"Subject": "a"}
            )
    [update] = (seen for seen in sandbox.requests if seen.method == "PATCH")
    assert update.headers["Sforce-Auto-Assign"] == "FALSE"
