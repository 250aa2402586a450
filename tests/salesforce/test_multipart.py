"""The multipart parser, with the framing of a REST record and that of a Bulk job."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cpod.errors import Refusal
from cpod.salesforce import multipart
from cpod.salesforce.bulk.containers import read_multipart_job

seeded = settings(derandomize=True, deadline=None, max_examples=60)
CONTENT_TYPE = "multipart/form-data; boundary=B"
END = b"--B--\r\n"


def part(name, content, options=b""):
    return b'--B\r\nContent-Disposition: form-data; name="%b"%b\r\n\r\n%b\r\n' % (name, options, content)


JOB = part(b"job", b"{}")
CSV = part(b"content", b"Name\nsecret", b'; filename="a"')
BODY = JOB + CSV + END  # Valid for both: as a REST upload, the job is the record and the CSV is its file.


def accepts(read, body, code):
    try:
        read(CONTENT_TYPE, body)
    except Refusal as refusal:
        assert refusal.code == code
        assert "secret" not in refusal.message
        return False
    return True


CASES = {
    "two parts": (BODY, True, True),
    "either order": (CSV + JOB + END, True, True),
    "white space around": (b" \r\n" + BODY + b"\r\n ", True, True),
    "one part": (JOB + END, True, False),
    "no part": (END, False, False),
    "three parts": (JOB + CSV + CSV + END, False, False),
    "one part twice": (JOB + JOB + END, False, False),
    "text before": (b"secret\r\n" + BODY, False, False),
    "text after": (BODY + b"secret", False, False),
    "no end": (JOB + CSV, False, False),
    "bare line feeds": (BODY.replace(b"\r\n", b"\n"), False, True),
    "padding after a boundary": (BODY.replace(b"--B\r\n", b"--B \r\n"), False, True),
    "boundary within a line": (BODY.replace(b"secret", b"secret--B"), False, True),
    "boundary starting a line": (BODY.replace(b"secret", b"--Bsecret"), False, False),
    "content length": (
        JOB + part(b"content", b"secret", b'; filename="a"\r\nContent-Length: 6') + END,
        True,
        False,
    ),
    "unknown header": (part(b"job", b"{}", b"\r\nX-Note: secret") + CSV + END, False, False),
    "no headers": (b"--B\r\n\r\n{}\r\n" + CSV + END, False, False),
    "other name": (part(b"entity", b"{}") + CSV + END, True, False),
}


@pytest.mark.parametrize(("body", "as_record", "as_job"), CASES.values(), ids=CASES)
def test_each_api_accepts_only_its_own_framing(body, as_record, as_job):
    assert accepts(multipart.read_record_upload, body, "INVALID_MULTIPART_REQUEST") == as_record
    assert accepts(read_multipart_job, body, "CPOD_MALFORMED_UPLOAD") == as_job


@pytest.mark.parametrize(("size", "is_accepted"), [(8192, True), (8193, False)])
def test_the_headers_of_a_record_may_take_8_kib(size, is_accepted):
    headers = b'\r\nContent-Disposition: form-data; name="a"'.ljust(size - 4) + b"\r\n\r\n"
    body = b"--B" + headers + b"{}\r\n" + END
    assert accepts(multipart.read_record_upload, body, "INVALID_MULTIPART_REQUEST") == is_accepted


@pytest.mark.parametrize("body", [BODY, CSV + JOB + END, BODY.replace(b"\r\n", b"\n")])
def test_a_job_is_cut_around_its_content(body):
    job = read_multipart_job(CONTENT_TYPE, body)
    assert (job.job, job.content) == (b"{}", b"Name\nsecret")
    assert job.before + job.content + job.after == body


@seeded
@given(st.lists(st.sampled_from([b"\r\n", b"\n", b"--", b"\x00", b"x"])).map(b"".join))
def test_a_file_survives_a_rewrite_of_its_record(content):
    body = (
        b'--B\r\nContent-Disposition: form-data; name="Body"; filename="a"\r\n\r\n%b\r\n'
        b'--B\r\nContent-Disposition: form-data; name="entity";\r\n\r\n{}\r\n--B--'
    ) % content
    kind = "multipart/form-data; boundary=B"
    again = multipart.read_record_upload(
        kind, multipart.read_record_upload(kind, body).dump(b"[]", "application/json")
    )
    assert (again.file.content, again.record.content) == (content, b"[]")
