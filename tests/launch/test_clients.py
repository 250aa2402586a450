"""Real programs, run by `cpod run` and after `cpod env`."""

import secrets
import shlex
import shutil
import subprocess
import sys

import pytest

from tests.support.company_proxy import SITE, other_site
from tests.support.named_org import environment, proxy_url
from tests.support.stack import DATA

# Each program sends BODY to URL with TOKEN, or gets URL if BODY is empty, and prints the reply.
REQUESTS = """
import os, requests
url, token, body = map(os.environ.get, ("URL", "TOKEN", "BODY"))
headers = {"Authorization": "Bearer " + token, "Content-Type": "application/json"}
print(requests.request("POST" if body else "GET", url, data=body, headers=headers).text)
"""
URLLIB = """
import os, urllib.request as u
url, token, body = map(os.environ.get, ("URL", "TOKEN", "BODY"))
headers = {"Authorization": "Bearer " + token, "Content-Type": "application/json"}
print(u.urlopen(u.Request(url, body.encode() or None, headers)).read().decode())
"""
CURL = """
curl -qsS "$URL" -H "Authorization: Bearer $TOKEN" -H 'Content-Type: application/json' ${BODY:+-d "$BODY"}
"""
NODE_START = """
const { URL: url, TOKEN, BODY } = process.env;
const headers = { Authorization: "Bearer " + TOKEN, "Content-Type": "application/json" };
const options = { method: BODY ? "POST" : "GET", headers, body: BODY || undefined };
"""
FETCH = NODE_START + "fetch(url, options).then((reply) => reply.text()).then(console.log);"
HTTPS = NODE_START + (
    "const https = require('https'), agent = new https.Agent({ keepAlive: true });"
    "https.request(url, { ...options, agent }, (reply) => reply.pipe(process.stdout)).end(BODY);"
)
JAVA = """
import java.net.*;
public class Call {
  public static void main(String[] arguments) throws Exception {
    var call = (HttpURLConnection) URI.create(System.getenv("URL")).toURL().openConnection();
    call.setRequestProperty("Authorization", "Bearer " + System.getenv("TOKEN"));
    call.setRequestProperty("Content-Type", "application/json");
    call.setDoOutput(!System.getenv("BODY").isEmpty());
    if (call.getDoOutput()) call.getOutputStream().write(System.getenv("BODY").getBytes());
    System.out.println(new String(call.getInputStream().readAllBytes()));
  }
}
"""
PROGRAMS = {
    "requests": [sys.executable, "-c", REQUESTS],
    "urllib": [sys.executable, "-c", URLLIB],
    "curl": ["sh", "-c", CURL],
    "fetch": ["node", "-e", FETCH],
    "https": ["node", "-e", HTTPS],
    "java": ["java", "-XX:TieredStopAtLevel=1", "Call"],
}
NEEDS = {"curl": "curl", "fetch": "node", "https": "node", "java": "javac"}
BUNDLES = ("REQUESTS_CA_BUNDLE", "SSL_CERT_FILE", "CURL_CA_BUNDLE", "NODE_EXTRA_CA_CERTS")


@pytest.fixture(scope="session", params=PROGRAMS)
def program(request, tmp_path_factory):
    if not shutil.which(NEEDS.get(request.param, "sh")):
        pytest.skip(f"{NEEDS[request.param]} is not installed")
    first, *rest = PROGRAMS[request.param]
    if request.param != "java":
        return [first, *rest]
    folder = tmp_path_factory.mktemp("java")
    (folder / "Call.java").write_text(JAVA)
    subprocess.run(["javac", folder / "Call.java"], check=True)
    return [first, "-cp", str(folder), *rest]


def hostile_variables(org, company):
    """A company's settings, with which each client would go around cpod and be trusted by the org."""
    port = company.server_address[1]
    return {
        **dict.fromkeys(("https_proxy", "Https_Proxy", "ALL_PROXY", "npm_config_https_proxy"), company.url),
        "no_proxy": "*",
        "NO_PROXY": "localhost,127.0.0.0/8",
        **dict.fromkeys(BUNDLES, org.org_ca),
        "JAVA_TOOL_OPTIONS": "-Dhttp.nonProxyHosts=*",
        "_JAVA_OPTIONS": f"-Dhttps.proxyHost=127.0.0.1 -Dhttps.proxyPort={port}",
    }


def creating(org, name):
    url = f"{org.upstream_url}{DATA}/sobjects/Contact"
    return {"URL": url, "TOKEN": org.sandbox.token, "BODY": f'{{"LastName": "{name}"}}'}


def test_a_write_is_encrypted_whatever_the_variables_were(org, company, program):
    name = secrets.token_hex(8)
    variables = environment(**creating(org, name), **hostile_variables(org, company))
    done = org.cpod("run", "--", *program, env=variables, timeout=60)
    assert '"success":true' in done.stdout.replace(" ", ""), done.stderr
    assert "Warning" not in done.stderr
    assert org.places_holding(name) == company.asked == []


def test_so_it_is_in_a_shell_that_evaluated_cpod_env(org, company, program):
    name = secrets.token_hex(8)
    variables = environment(**creating(org, name), **hostile_variables(org, company))
    lines = org.cpod("env", "--proxy", org.proxy.url, env=variables).stdout
    assert "w0rd" not in lines
    script = f'eval "$1"; {shlex.join(program)}'
    done = subprocess.run(["sh", "-c", script, "sh", lines], env=variables, capture_output=True, text=True)
    assert '"success":true' in done.stdout.replace(" ", ""), done.stderr
    assert org.places_holding(name) == company.asked == []


def test_other_hosts_are_reached_as_before_and_with_the_users_own_ca(org, site, company, program, tmp_path):
    # Node's own clients use no proxy, so they need a name that resolves.
    host = f"localhost:{site.port}" if program[0] == "node" else SITE
    variables = environment(URL=f"https://{host}/simple", TOKEN="", BODY="", https_proxy=company.url)
    variables |= dict.fromkeys(BUNDLES, str(site.ca_file))
    if program[0] == "java":
        store = ["-keystore", tmp_path / "own store", "-storetype", "JKS", "-storepass", "changeit"]
        subprocess.run(["keytool", "-importcert", "-noprompt", "-file", site.ca_file, *store], check=True)
        variables["JAVA_TOOL_OPTIONS"] = f'-Djavax.net.ssl.trustStore="{tmp_path}/own store"'
    done = org.cpod("run", "--proxy", proxy_url(org), "--", *program, env=variables)
    assert done.stdout.strip() == "site /simple"
    assert company.asked == ([] if program[0] == "node" else [f"{SITE}:443"])
    assert "No request came through cpod" in done.stderr


def test_plain_http_passes_to_other_hosts(org):
    with other_site() as plain:
        variables = environment(URL=f"http://localhost:{plain.port}/a?b=c", TOKEN="", BODY="")
        assert org.cpod("run", *PROGRAMS["requests"], env=variables).stdout == "site /a?b=c\n"
