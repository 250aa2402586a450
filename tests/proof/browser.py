"""Chromium with the page of `cpod verify --page` open, and what that page must say."""

import os
import shutil
from base64 import b64encode
from contextlib import contextmanager
from dataclasses import dataclass

import pytest

from cpod.proof.report import verdict_json
from cpod.proof.summary import DO_NOT_RELY, STATUS, summarize

# Playwright turns off updates, reports and sync. With this, no host name resolves either.
_NO_NAMES = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"

_READ_THE_RESULT = """async () => {
  const result = document.getElementById("result");
  while (result.querySelector(".working")) {
    await new Promise((resolve) => new MutationObserver(resolve).observe(result, { childList: true }));
  }
  const texts = (selector, root = result) => [...root.querySelectorAll(selector)].map((e) => e.textContent);
  if (result.querySelector(".notice")) return { notice: result.textContent };
  return {
    colour: result.querySelector(".verdict").classList[1],
    top: texts(".status, .headline, .meaning"),
    checks: [...result.querySelectorAll(".checks li")].map((item) => texts(".outcome, .check-name", item)),
    concerns: texts(".concerns li"),
    signed: texts(".signed li"),
    stated: texts(".stated li"),
    limits: texts(".limits li"),
  };
}"""

# One call does it all, since Playwright's own calls cost more than the checks.
_FILL_IN = """([files, typed]) => {
  for (const button of document.querySelectorAll(".slot button")) button.click();
  for (const [id, text] of Object.entries(typed)) document.getElementById(id).value = text;
  for (const [id, base64] of Object.entries(files)) {
    const chosen = new DataTransfer();
    chosen.items.add(new File([Uint8Array.from(atob(base64), (byte) => byte.charCodeAt())], `${id}.json`));
    document.getElementById(id).files = chosen.files;
    document.getElementById(id).dispatchEvent(new Event("change"));
  }
}"""

_DROP = """(files) => {
  const dataTransfer = new DataTransfer();
  for (const [name, text] of files) dataTransfer.items.add(new File([text], name));
  document.body.dispatchEvent(new DragEvent("drop", { dataTransfer, bubbles: true, cancelable: true }));
}"""


@contextmanager
def chromium():
    """The system's browser. Playwright downloads none."""
    if not (program := shutil.which("chromium")):
        (pytest.fail if os.environ.get("CPOD_REQUIRE_CHROMIUM") == "1" else pytest.skip)("needs chromium")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=[_NO_NAMES, "--disable-gpu"])


@dataclass
class Auditor:
    """Someone who uses the page. `incidents` are its errors, dialogs and requests."""

    tab: object
    incidents: list

    @classmethod
    def open(cls, tab, file):
        incidents = []
        tab.goto(file.as_uri())
        tab.on("pageerror", incidents.append)
        tab.on("console", incidents.append)
        tab.on("dialog", lambda dialog: (incidents.append(dialog), dialog.dismiss()))
        tab.on("request", lambda request: request.url.startswith("blob:") or incidents.append(request))
        tab.wait_for_selector("#form:enabled")
        return cls(tab, incidents)

    def fill_in(self, *, nonce=None, records=(), **files):
        """Starts again with these inputs. Files are bytes: `trust`, `checkpoint`, `answer` and `proof`."""
        encoded = {kind: b64encode(content).decode() for kind, content in files.items()}
        self.tab.evaluate(_FILL_IN, [encoded, {"nonce": nonce or "", "records": "\n".join(records)}])

    def drop(self, *files):
        """Drops files, each a name and a text, beside the inputs."""
        self.tab.evaluate(_DROP, files)

    def read(self):
        """Waits for the checks to end, and returns the verdict on the screen or the notice in its place."""
        return self.tab.evaluate(_READ_THE_RESULT)


def as_on_the_page(verdict):
    """What `Auditor.read` must give, from the Python verifier's verdict on a proof without a timestamp."""
    report = verdict_json(verdict)
    checks = [["Passed" if check.passed else "Failed", check.name] for check in verdict.checks]
    expected = {"colour": report["colour"], "checks": sorted(checks, key=lambda check: check[0] == "Passed")}
    status = STATUS[report["colour"]]
    if not verdict.valid:
        return expected | {
            "top": [status, DO_NOT_RELY],
            "concerns": [],
            "signed": [],
            "stated": [],
            "limits": [],
        }
    summary = summarize(verdict.proof)
    parts = {part: list(map(str, getattr(summary, part))) for part in ("concerns", "signed", "stated")}
    top = [status, summary.headline.text, summary.meaning]
    return expected | parts | {"top": top, "limits": list(report["limits"])}
