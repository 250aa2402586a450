"""A local RFC 3161 authority, run by `openssl ts`."""

import subprocess
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer

from cpod.config import TimestampConfig

SETTINGS = """
[req]
distinguished_name = name
[name]
[root]
basicConstraints = critical, CA:true
keyUsage = critical, keyCertSign
[signer]
basicConstraints = critical, CA:false
extendedKeyUsage = critical, timeStamping
[tsa]
default_tsa = authority
[authority]
serial = serial
signer_cert = signer.pem
signer_key = signer.key
signer_digest = sha256
default_policy = 1.2.3.4
digests = sha256
ess_cert_id_alg = sha256
"""


class Authority:
    def __init__(self, folder):
        folder.mkdir(exist_ok=True)
        self.folder, self.ca = folder, folder / "root.pem"
        (folder / "openssl.cnf").write_text(SETTINGS)
        for name, issuer in (("root", ""), ("signer", "-CA root.pem -CAkey root.key")):
            self._openssl(
                f"req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 -subj /CN=test-{name} "
                f"-extensions {name} -keyout {name}.key -out {name}.pem {issuer}"
            )

    def reply(self, query):
        (self.folder / "query").write_bytes(query)
        return self._openssl("ts -reply -queryfile query")

    def _openssl(self, line):
        command = ["openssl", *line.split(), "-config", "openssl.cnf"]
        return subprocess.run(command, cwd=self.folder, check=True, capture_output=True).stdout

    @contextmanager
    def serving(self, reply=None, status=200):
        """Yields the settings that reach it. `reply` stands in for a faulty authority."""
        respond = reply or self.reply

        class Handler(BaseHTTPRequestHandler):
            def do_POST(self):
                body = respond(self.rfile.read(int(self.headers["Content-Length"])))
                self.send_response(status)
                self.end_headers()
                self.wfile.write(body)

            def log_message(self, *_):
                pass

        with HTTPServer(("127.0.0.1", 0), Handler) as server:
            thread = threading.Thread(target=server.serve_forever, args=(0.01,))
            thread.start()
            try:
                yield TimestampConfig(url=f"http://127.0.0.1:{server.server_port}/tsa", ca=self.ca)
            finally:
                server.shutdown()
                thread.join()
