"""The page of `cpod verify --page`, in Chromium. Its verifier and the Python one share no logic."""

import hashlib
import os
import socket
from contextlib import closing

import pytest
from typer.testing import CliRunner

import cpod
from cpod.cli.main import app
from cpod.errors import CpodError
from cpod.proof.formats import Trust
from cpod.proof.page import render_page, write_page
from cpod.proof.verifier import Questions, verify
from tests.proof.browser import Auditor, as_on_the_page, chromium
from tests.proof.history import NONCE, RECORD, History, policy_version, trust
from tests.proof.random_proofs import random_case
from tests.proof.vectors import BY_NAME, VECTORS
from tests.support.paths import ROOT

GOOD = BY_NAME["proof-v2/good"]
TRUST = GOOD.trust.read_bytes()
PHONE = {"width": 360, "height": 640}


@pytest.fixture(scope="module")
def page_file(tmp_path_factory):
    file = tmp_path_factory.mktemp("page") / "verify.html"
    write_page(file, cpod.__version__)
    return file


@pytest.fixture(scope="module")
def browser():
    with chromium() as launched:
        yield launched


@pytest.fixture(scope="module")
def offline_auditor(browser, page_file):
    return Auditor.open(browser.new_page(offline=True, viewport=PHONE), page_file)


@pytest.fixture
def auditor(offline_auditor):
    offline_auditor.incidents.clear()
    yield offline_auditor
    assert offline_auditor.incidents == []


def give(auditor, vector):
    paths = {kind: getattr(vector, kind) for kind in ("trust", "checkpoint", "answer")}
    files = {kind: path.read_bytes() for kind, path in paths.items() if path}
    auditor.fill_in(**files, proof=vector.read(), nonce=vector.nonce, records=vector.records)
    return auditor.read()


def has_timestamp(verdict):
    return any(check.name == "timestamp" for check in verdict.checks)


@pytest.mark.parametrize("vector", VECTORS, ids=lambda vector: vector.name)
def test_it_gives_the_terminals_verdict_on_every_vector(auditor, vector):
    shown, verdict = give(auditor, vector), vector.verdict()
    failed = [name for outcome, name in shown["checks"] if outcome == "Failed"]
    assert failed == [name for name in vector.fails if name != "timestamp"]
    expected = as_on_the_page(verdict)
    if not has_timestamp(verdict):
        assert shown == expected
        return
    assert ["Not checked", "timestamp"] in shown["checks"]
    assert (shown["colour"], shown["top"][0]) == ("grey", "NOT FULLY CHECKED")
    assert "cannot check" in auditor.tab.inner_text(".banner")
    if verdict.valid:
        for part in ("concerns", "signed", "stated", "limits"):
            assert shown[part] == expected[part]


@pytest.mark.slow
def test_it_gives_the_terminals_verdict_on_random_histories(auditor):
    outcomes = set()
    for seed in range(int(os.environ.get("CPOD_RANDOM_PROOFS", 30))):
        proof, pinned, records = random_case(seed)
        auditor.fill_in(trust=pinned.encode(), proof=proof.encode(), records=map(":".join, records))
        verdict = verify(proof, Trust.from_json(pinned), Questions(records=records))
        assert auditor.read() == as_on_the_page(verdict), f"seed {seed}"
        outcomes.add(verdict.valid)
    assert outcomes == {True, False}


def test_it_gives_the_terminals_verdict_on_a_real_homes_proof(auditor, vault, tmp_path):
    vault.add_policy("billing", "acme/emea")
    proof, pinned = tmp_path / "proof.json", tmp_path / "trust.json"
    for line in (f"trust --out {pinned}", "revoke billing --now --yes", f"proof billing --out {tmp_path}"):
        assert CliRunner().invoke(app, f"{line} --home {vault.home.path}").exit_code == 0
    auditor.fill_in()
    auditor.drop(("a.json", pinned.read_text()), ("b.json", proof.read_text()))
    assert auditor.read() == as_on_the_page(cpod.verify(proof, pinned))


@pytest.mark.parametrize(
    "name",
    [
        "</script><img src=x onerror=alert(1)><a href=x>&amp; `code` {day} $& $1",
        'acme", "globex\u201d \u202eeman\u2028[U+0041] \u05d0 \U0001f511',
        " a  b\u00a0 c \u00a0d   \u3164\u200b\ufe0f\U000e0100\ue000 ",
        "W" * 1024,
    ],
    ids=["markup", "quotes", "blanks", "long"],
)
def test_text_from_a_proof_stays_text_and_fits_a_phone(auditor, name):
    history = History()
    history.disclose(policy_version(name))
    proof = history.proof().to_json()
    auditor.fill_in()
    auditor.drop(("<img src=x>.json", proof), ("trust.json", TRUST.decode()))
    assert auditor.read() == as_on_the_page(verify(proof, trust()))
    assert auditor.tab.locator("main :is(img, a, script), .name code").count() == 0
    assert auditor.tab.evaluate("document.documentElement.scrollWidth") <= PHONE["width"]


def test_a_verdict_never_outlives_its_inputs(auditor):
    assert give(auditor, GOOD)["colour"] == "amber"
    auditor.tab.fill("#records", f"{RECORD[0]}:{'0' * 32}")
    assert auditor.tab.locator(".amber").count() == 0
    assert auditor.read()["checks"][0] == ["Failed", "records"]
    auditor.tab.get_by_label("Remove the trust file").click()
    assert auditor.read() == {"notice": "The verdict appears here once you add the trust file."}


@pytest.mark.parametrize(
    ("files", "typed", "notice"),
    [
        ({"trust": GOOD.read()}, {}, "The trust file is not a file from cpod trust"),
        ({"trust": b"[" * 100_000}, {}, "nested too deeply"),
        ({"checkpoint": TRUST}, {}, "The checkpoint file is not a file from cpod checkpoint"),
        ({"answer": GOOD.answer.read_bytes()}, {}, "go together"),
        ({}, {"nonce": NONCE}, "go together"),
        ({}, {"nonce": "short"}, "16 to 128"),
        ({}, {"records": [":".join(RECORD), RECORD[0]]}, "Record 2 is not"),
    ],
    ids=["trust", "nesting", "checkpoint", "no nonce", "no answer", "nonce", "record"],
)
def test_the_auditors_own_slip_gets_no_verdict(auditor, files, typed, notice):
    auditor.fill_in(**{"trust": TRUST, "proof": GOOD.read()} | files | typed)
    assert notice in auditor.read()["notice"]


def test_a_drop_of_other_files_or_of_two_proofs_is_refused(auditor):
    for texts in (["%PDF-1.7"], [GOOD.read().decode()] * 2):
        auditor.drop(("trust.json", TRUST.decode()), *(("file", text) for text in texts))
        assert auditor.read()["notice"].startswith("Nothing was taken.")


def test_a_file_over_the_limit_is_refused(auditor, tmp_path):
    large = tmp_path / "large.json"
    with large.open("wb") as stream:
        stream.truncate(256 * 2**20 + 1)
    auditor.fill_in(trust=TRUST)
    auditor.tab.set_input_files("#proof", large)
    assert auditor.read()["checks"] == [["Failed", "format"]]
    assert "larger than 256 MiB" in auditor.tab.inner_text(".banner")


def test_the_browser_lets_neither_the_page_nor_its_worker_connect(browser, page_file):
    attempt = """async (url) => {
      const call = `fetch("${url}", { mode: "no-cors", signal: AbortSignal.timeout(2000) }).catch(() => 0)`;
      const worker = new Worker(URL.createObjectURL(new Blob([`${call}.then(postMessage)`])));
      await new Promise((resolve) => (worker.onmessage = resolve));
      await fetch(url, { mode: "no-cors", signal: AbortSignal.timeout(2000) }).catch(() => null);
    }"""
    with socket.create_server(("127.0.0.1", 0)) as server, closing(browser.new_page()) as tab:
        Auditor.open(tab, page_file)
        tab.evaluate(attempt, f"http://127.0.0.1:{server.getsockname()[1]}/")
        server.setblocking(False)
        with pytest.raises(BlockingIOError):
            server.accept()


def test_a_browser_without_ed25519_is_told_so(browser, page_file):
    with closing(browser.new_page(offline=True)) as tab:
        tab.add_init_script("crypto.subtle.importKey = () => Promise.reject(new DOMException())")
        tab.goto(page_file.as_uri())
        assert "cannot check Ed25519" in tab.inner_text(".notice.problem")
        assert tab.is_disabled("#proof")


def test_the_command_needs_no_proof_and_replaces_only_its_own_page(tmp_path):
    file = tmp_path / "new/verify.html"
    for _ in range(2):
        result = CliRunner().invoke(app, f"verify --page {file}")
        assert result.exit_code == 0
        assert hashlib.sha256(file.read_bytes()).hexdigest() in result.stdout
    file.write_text("{}")
    refused = CliRunner().invoke(app, f"verify --page {file}")
    assert isinstance(refused.exception, CpodError) and file.read_text() == "{}"


def test_the_command_does_not_seem_to_pass_a_proof_that_it_never_read(tmp_path):
    page = tmp_path / "verify.html"
    for rest in ("", GOOD.proof, f"--trust {GOOD.trust}", f"{GOOD.proof} --trust {GOOD.trust} --page {page}"):
        assert CliRunner().invoke(app, f"verify {rest}").exit_code == 2
    assert not page.exists()


def test_the_page_has_each_source_file_word_for_word():
    page = render_page(cpod.__version__).decode()
    sources = [file for file in (ROOT / "cpod/proof/page").iterdir() if file.suffix in (".js", ".css")]
    assert sources and [file.name for file in sources if file.read_text() not in page] == []
