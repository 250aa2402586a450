import json
import resource
import sys

import pytest

from cpod.salesforce.bulk.csvfile import CsvSplitter
from tests.support.bulk import NAMESPACE, catalog, id_in, open_job, open_v1_job, upload, v1
from tests.support.stack import error_code


def batch(content_type, count, field="CardNumber__c"):
    if content_type == "CSV":
        return f"{field}\n\n" + '"4\n1"\n' * count
    if content_type == "JSON":
        return json.dumps([{field: "4"}] * count)
    return (
        f'<sObjects xmlns="{NAMESPACE}">' + f"<sObject><{field}>4</{field}></sObject>" * count + "</sObjects>"
    )


@pytest.mark.parametrize("content_type", ["CSV", "JSON", "XML"])
def test_a_batch_of_too_many_records_is_refused_before_any_is_encrypted(stack, content_type):
    job = open_v1_job(stack, content_type)
    pages = catalog(stack, "SELECT count(*) FROM page_usage")
    reply = v1(stack, "POST", f"{job}/batch", batch(content_type, 10_001), content_type)
    assert (reply.status_code, "limit of 10,000 records" in reply.text) == (400, True)
    assert catalog(stack, "SELECT count(*) FROM page_usage") == pages
    assert not [seen for seen in stack.sandbox.requests if seen.target.endswith(f"{job}/batch")]


@pytest.mark.parametrize("content_type", ["CSV", "JSON", "XML"])
def test_a_full_batch_is_forwarded(stack, content_type):
    job = open_v1_job(stack, content_type, "Lead")
    stack.sandbox.fail_next("POST", f"{job}/batch", 503)  # It saves the sandbox the work.
    assert (
        v1(stack, "POST", f"{job}/batch", batch(content_type, 10_000, "Company"), content_type).status_code
        == 503
    )


@pytest.mark.parametrize("split", ["{}<![CDATA[{}]]>", "{}<!-- -->{}", "{}<?x ?>{}", "UTF-16"])
def test_a_token_that_xml_hides_is_not_opened_in_the_echo(stack, split):
    token = stack.stored("Billing__c", stack.create("Billing__c", Notes__c="echo-planted"))["Notes__c"]
    hidden = token if split == "UTF-16" else split.format(token[:2], token[2:])
    record = f"<sObject><Name>{hidden}</Name><CardNumber__c>4111</CardNumber__c></sObject>"
    body = f'<sObjects xmlns="{NAMESPACE}">{record}</sObjects>'.encode(
        "utf-16" if split == "UTF-16" else "utf-8"
    )
    job = open_v1_job(stack, "XML")
    echo = v1(stack, "GET", f"{job}/batch/{id_in(v1(stack, 'POST', f'{job}/batch', body))}/request").text
    assert (token in echo, "echo-planted" in echo, ">4111<" in echo) == (True, False, True)


@pytest.mark.skipif(sys.platform != "linux", reason="needs prlimit")
def test_an_upload_that_the_disk_cannot_take_is_refused_with_the_cause(private_stack):
    job = open_job(private_stack, "Lead")
    resource.prlimit(private_stack.proxy.process.pid, resource.RLIMIT_FSIZE, (4 << 20, 4 << 20))
    reply = upload(private_stack, job, "Company\n" + f"{'x' * 200}\n" * 25_000)
    assert error_code(reply) == (503, "CPOD_SPOOL_FAILED")
    assert "File too large" in reply.text
    assert upload(private_stack, job, "Company\nx\n").status_code == 201


def test_a_run_of_blank_lines_costs_one_step():
    blank = b"\n\r\n" * 1000
    rows = CsvSplitter(",").split_rows(b"a\n" + blank + b'"\n\n"\n', is_last=True)
    assert list(rows) == [b"a\n", blank, b'"\n\n"\n']
