"""A company's HTTP proxy, and a web site that is not Salesforce. Both are on loopback."""

import base64
import select
import socket
import socketserver
import threading
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from cpod import tls
from cpod.config import Config
from cpod.home import Home

PASSWORD = "p@ss/w0rd-of-the-company"
CREDENTIALS_IN_URL = "ann:p%40ss%2Fw0rd-of-the-company"
SITE = "packages.invalid"


class _Tunnelling(socketserver.StreamRequestHandler):
    rbufsize = 0

    def handle(self):
        head = b"".join(iter(lambda: self.rfile.readline().removeprefix(b"\r\n"), b"")).decode()
        if not head:
            return
        target = head.split()[1]
        self.server.asked.append(target)
        if base64.b64encode(f"ann:{PASSWORD}".encode()).decode() not in head:
            self.wfile.write(b"HTTP/1.1 407 Proxy Authentication Required\r\nContent-Length: 0\r\n\r\n")
        elif target not in self.server.ports:
            self.wfile.write(b"HTTP/1.1 502 Bad Gateway\r\nContent-Length: 0\r\n\r\n")
        else:
            with socket.create_connection(("127.0.0.1", self.server.ports[target])) as far, suppress(OSError):
                self.wfile.write(b"HTTP/1.1 200 OK\r\n\r\n")
                other = {far: self.request, self.request: far}
                while (ready := select.select(other, [], [], 30)[0]) and (data := ready[0].recv(65536)):
                    other[ready[0]].sendall(data)


@contextmanager
def _in_thread(server):
    server.daemon_threads = True
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    with server:
        try:
            yield server
        finally:
            server.shutdown()


@contextmanager
def company_proxy(ports):
    """Connects each HOST:PORT in `ports` to its port on loopback. `asked` lists every target."""
    with _in_thread(socketserver.ThreadingTCPServer(("127.0.0.1", 0), _Tunnelling)) as server:
        server.ports, server.asked = ports, []
        server.address = f"127.0.0.1:{server.server_address[1]}"
        server.url = f"http://{CREDENTIALS_IN_URL}@{server.address}"
        yield server


class _Echo(BaseHTTPRequestHandler):
    def do_GET(self):
        body = f"site {self.path}".encode()
        self.send_response(200)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


@contextmanager
def other_site(folder=None):
    """With a folder it serves TLS as SITE and as localhost, under a CA of its own in `ca_file`."""
    server = ThreadingHTTPServer(("127.0.0.1", 0), _Echo)
    server.port = server.server_address[1]
    if folder:
        issuer = Home(folder, Config(upstream=f"https://{SITE}"))
        tls.create_local_ca(issuer)
        server.ca_file = issuer.ca_file
        context = tls.tunnel_context(issuer, [SITE, "localhost"])
        server.socket = context.wrap_socket(server.socket, server_side=True)
    with _in_thread(server):
        yield server
