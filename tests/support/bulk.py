"""Bulk jobs by raw requests, for inputs that no client library would send."""

import csv
import io
import re

from tests.support import catalogs

ASYNC = "/services/async/59.0/job"
NAMESPACE = "http://www.force.com/2009/06/asyncapi/dataload"
MEDIA_TYPES = {"CSV": "text/csv", "JSON": "application/json", "XML": "application/xml", "ZIP_CSV": "zip/csv"}


def rows_of(reply, delimiter=","):
    assert reply.status_code == 200, reply.text
    return list(csv.DictReader(io.StringIO(reply.content.decode(), newline=""), delimiter=delimiter))


def open_job(stack, object_name="Billing__c", operation="insert", *, direct=False, **settings):
    job = {"object": object_name, "operation": operation, **settings}
    reply = stack.call("POST", "jobs/ingest", json=job, direct=direct)
    assert reply.status_code == 200, reply.text
    return f"jobs/ingest/{reply.json()['id']}"


def upload(stack, job, data, **headers):
    data = data.encode() if isinstance(data, str) else data
    return stack.call("PUT", f"{job}/batches", data=data, headers={"Content-Type": "text/csv", **headers})


def close_job(stack, job, state="UploadComplete"):
    assert stack.call("PATCH", job, json={"state": state}).status_code == 200


def ingest(stack, data, *arguments, **settings):
    """Runs a job in Bulk API 2.0, and does not poll it."""
    job = open_job(stack, *arguments, **settings)
    reply = upload(stack, job, data)
    assert reply.status_code == 201, reply.text
    close_job(stack, job)
    return job


def saved(stack, job, delimiter=","):
    """The successful rows, oldest record first."""
    rows = rows_of(stack.call("GET", f"{job}/successfulResults"), delimiter)
    return sorted(rows, key=lambda row: row["sf__Id"])


def query(stack, soql):
    reply = stack.call("POST", "jobs/query", json={"operation": "query", "query": soql})
    assert reply.status_code == 200, reply.text
    return stack.call("GET", f"jobs/query/{reply.json()['id']}/results")


def v1(stack, method, path="", data=None, content_type="XML", **options):
    headers = {"X-SFDC-Session": stack.sandbox.token, "Authorization": None}
    headers["Content-Type"] = MEDIA_TYPES[content_type]
    data = data.encode() if isinstance(data, str) else data
    return stack.call(method, ASYNC + path, data=data, headers=headers, **options)


def id_in(reply):
    assert reply.status_code == 201, reply.text
    return re.search(r'(?:<id>|"id":")(\w+)', reply.text)[1]


def open_v1_job(stack, content_type, object_name="Billing__c", operation="insert", **options):
    settings = f"<operation>{operation}</operation><object>{object_name}</object>"
    body = f'<jobInfo xmlns="{NAMESPACE}">{settings}<contentType>{content_type}</contentType></jobInfo>'
    return "/" + id_in(v1(stack, "POST", "", body, **options))


def catalog(stack, sql, *parameters):
    return catalogs.query(stack, sql, *parameters)


def is_bound(stack, record_id):
    """Whether the record's card number is encrypted under a key that the catalog has for that record."""
    keys = catalog(stack, "SELECT key_ref FROM bindings WHERE record_id = ?", record_id[:15])
    return (stack.stored("Billing__c", record_id)["CardNumber__c"][6:20],) in keys
