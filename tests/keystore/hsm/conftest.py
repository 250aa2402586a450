import os
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor
from importlib.util import find_spec
from pathlib import Path

import pytest

from cpod_keystore.hsm import HsmChoice

MODULES = [Path(folder, "softhsm/libsofthsm2.so") for folder in ("/usr/lib", "/usr/local/lib", "/usr/lib64")]


class SoftHsm:
    """A SoftHSM with one PKCS#11 token, in a folder of its own."""

    pin, label = "user-pin-5821", "store-keys"

    def __init__(self, folder, module):
        self.module, self.folder, self.away = module, folder / "tokens", folder / "away"
        self.options = {"hsm": HsmChoice(module, self.label), "passphrase": self.pin}
        self.config = folder / "softhsm2.conf"
        self.config.write_text(f"directories.tokendir = {self.folder}\nlog.level = ERROR\n")
        self.folder.mkdir()

    def library(self):
        import pkcs11

        with ThreadPoolExecutor(1) as aside:  # Starting it would break this thread's next TLS read.
            return aside.submit(pkcs11.lib, str(self.module)).result()

    def initialise(self):
        pins = ("--pin", self.pin, "--so-pin", "officer-pin")
        command = [shutil.which("softhsm2-util"), "--init-token", "--free", "--label", self.label, *pins]
        subprocess.run(command, check=True, capture_output=True)
        self.library().finalize()

    def session(self):
        return self.library().get_token(token_label=self.label).open(rw=True, user_pin=self.pin)

    def keys(self):
        """What follows the store's prefix in each label, markers aside."""
        self.library().finalize()
        with self.session() as session:
            names = [key.label.split("-", 2)[2] for key in session.get_objects()]
        return sorted(name for name in names if name != "marker")

    def unplug(self):
        self.folder.rename(self.away)
        self.folder.mkdir()

    def plug(self):
        shutil.rmtree(self.folder)
        self.away.rename(self.folder)


@pytest.fixture
def hsm(tmp_path, monkeypatch):
    module = next(filter(Path.exists, MODULES), None)
    if not (module and shutil.which("softhsm2-util") and find_spec("pkcs11")):
        stop = pytest.fail if os.environ.get("CPOD_REQUIRE_HSM") == "1" else pytest.skip
        stop("needs softhsm2 and python-pkcs11")
    made = SoftHsm(tmp_path, module)
    monkeypatch.setenv("SOFTHSM2_CONF", str(made.config))
    made.initialise()
    yield made
    made.library().finalize()
