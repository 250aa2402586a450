"""`cpod run` as a process, and what it lets through."""

import json
import os
import pty
import re
import select
import signal
import subprocess
import sys

import pytest

from cpod.launch.hosts import GuardedHosts
from cpod.sandbox import oauth
from tests.support.company_proxy import SITE
from tests.support.named_org import deployed_by_name, environment, proxy_url
from tests.support.paths import ROOT
from tests.support.stack import CONTACTS, DATA, deployed

CONNECT = """
import os, socket, sys
port = int(os.environ["https_proxy"].rpartition(":")[2])
for line in sys.argv[1:]:
    with socket.create_connection(("127.0.0.1", port)) as proxy:
        proxy.sendall(line.encode() + b" HTTP/1.1\\r\\n\\r\\n")
        print(proxy.recv(4096).split()[1].decode())
"""
GET = "import requests, sys; print(requests.get(sys.argv[1], headers=eval(sys.argv[2])).status_code)"
COUNT_SIGNALS = """
import signal, sys
numbers = {signal.SIGINT, signal.SIGTERM}
signal.pthread_sigmask(signal.SIG_BLOCK, numbers)
print("ready", sys.stdin.isatty(), flush=True)
first, second = signal.sigwaitinfo(numbers), signal.sigtimedwait(numbers, 0.5)
sys.exit(40 + first.si_signo + 100 * bool(second))
"""


def command_line(org, *command):
    return [sys.executable, "-m", "cpod", "run", "--home", org.home, "--proxy", proxy_url(org), *command]


def getting(org):
    headers = {"Authorization": f"Bearer {org.sandbox.token}"}
    return [sys.executable, "-c", GET, f"{org.upstream_url}{DATA}/limits", repr(headers)]


@pytest.mark.parametrize(
    ("command", "code"),
    [
        (["sh", "-c", "exit 7"], 7),
        (["sh", "-c", "kill -9 $$"], 137),
        (["no-such-program"], 127),
        (["/"], 126),
    ],
)
def test_it_exits_as_a_shell_would(org, command, code):
    assert org.cpod("run", *command, check=False).returncode == code


def test_the_command_has_the_users_input_and_umask_and_no_files_are_left(org):
    done = org.cpod("run", "sh", "-c", 'cat; umask; echo "$SSL_CERT_FILE"', input="given\n")
    given, umask, bundle = done.stdout.split()
    assert (given, umask) == ("given", "0022")
    assert not os.path.exists(bundle)  # noqa: PTH110


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_goes_to_the_command(org, number):
    line = command_line(org, sys.executable, "-c", COUNT_SIGNALS)
    with subprocess.Popen(
        line, stdout=subprocess.PIPE, start_new_session=True, preexec_fn=_default_interrupt
    ) as process:
        assert process.stdout.readline().startswith(b"ready")
        process.send_signal(number)
        assert process.wait(30) == 40 + number


def _default_interrupt():
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # A test run in the background inherits it ignored.


def test_ctrl_c_reaches_the_command_once(org):
    keyboard, terminal = pty.openpty()

    def take_terminal():
        _default_interrupt()
        os.login_tty(terminal)

    line = command_line(org, sys.executable, "-c", COUNT_SIGNALS)
    with subprocess.Popen(line, preexec_fn=take_terminal) as process:
        shown = b""
        while b"\n" not in shown and select.select([keyboard], [], [], 60)[0]:
            shown += os.read(keyboard, 100)
        os.write(keyboard, b"\x03")
        assert (shown.strip(), process.wait(30)) == (b"ready True", 40 + signal.SIGINT)
    os.close(keyboard)
    os.close(terminal)


def test_no_other_name_of_salesforce_and_no_plain_http_gets_past(org, company):
    requests = [
        "CONNECT other.my.salesforce.com:443",
        "CONNECT Acme.Lightning.Force.com.:443",
        "POST http://acme.my.salesforce.com/services/data",
        f"POST {org.upstream_url.replace('https', 'http')}/services/data",
    ]
    variables = environment(all_proxy=company.url)
    done = org.cpod("run", sys.executable, "-c", CONNECT, *requests, env=variables)
    assert (done.stdout.split(), company.asked) == (["403"] * 4, [])
    assert "cpod refused a connection to other.my.salesforce.com:443" in done.stderr
    assert "went around" not in done.stderr


def test_a_plain_upstream_on_loopback_is_called_by_its_own_url(tmp_path):
    with deployed(tmp_path, CONTACTS) as stack:
        done = stack.cpod(
            *("run", "--", "curl", "-sf", f"{stack.upstream_url}{DATA}/sobjects/Contact"),
            *("-H", f"Authorization: Bearer {stack.sandbox.token}", "-H", "Content-Type: application/json"),
            *("-d", json.dumps({"LastName": "Plain", "Email": "plain@example.com"})),
            env=environment(),
        )
        assert stack.read("Contact", json.loads(done.stdout)["id"])["Email"] == "plain@example.com"
        assert (stack.places_holding("plain@example.com"), done.stderr) == ([], "")


@pytest.mark.parametrize("is_private", [True, False])
def test_a_handshake_that_fails_is_no_request(org, is_private):
    run = ["run", *([] if is_private else ["--proxy", org.proxy.url])]
    done = org.cpod(*run, *getting(org), env=environment())
    assert (done.stdout, "Warning" in done.stderr) == ("200\n", False)
    done = org.cpod(
        *run, "env", f"REQUESTS_CA_BUNDLE={org.org_ca}", *getting(org), env=environment(), check=False
    )
    assert "No request came through cpod, although" in done.stderr


def test_a_machine_without_a_home_needs_only_the_ca(org, tmp_path):
    by_url = [*getting(org)[:3], f"{org.proxy.url}{DATA}/limits", getting(org)[4]]
    done = org.cpod(
        "run", "--home", tmp_path, "--proxy", org.proxy.url, "--ca", org.ca, *by_url, env=environment()
    )
    assert (done.stdout, done.stderr) == ("200\n", "")


def test_the_client_token_comes_from_the_environment(org):
    token = json.loads(org.cpod("token", "create", "sync", "--json").stdout)["token"]
    assert org.cpod("run", *getting(org), env=environment(CPOD_TOKEN=token)).stdout == "200\n"
    org.cpod("token", "revoke", "sync")
    assert org.cpod("run", *getting(org), env=environment(CPOD_TOKEN=token)).stdout == "403\n"


@pytest.mark.skipif(os.geteuid() != 0 or sys.platform != "linux", reason="It takes root to be another user")
def test_another_user_of_the_machine_does_not_get_the_credentials(org, company):
    def status(prelude):
        command = [sys.executable, "-c", f"import encodings.idna, os, socket; {prelude}{CONNECT}"]
        variables = environment(https_proxy=company.url)
        return org.cpod("run", *command, f"CONNECT {SITE}:443", env=variables).stdout.strip()

    assert (status("pass"), status("os.setuid(65534)")) == ("200", "407")


def test_the_readmes_example(tmp_path):
    example = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[1]
    script = "from simple_salesforce import Salesforce\n" + example.replace("example.my", "acme.my")
    script = script.replace("...", repr(oauth.CLIENT_ID), 1).replace("...", repr(oauth.CLIENT_SECRET), 1)
    with deployed_by_name(tmp_path, CONTACTS) as org:
        assert (
            org.cpod("run", "--", sys.executable, "-c", script, env=environment()).stdout
            == "ann@example.com\n"
        )
        assert org.places_holding("ann@example.com") == []


def test_a_bad_proxy_url_is_not_quoted(org):
    done = org.cpod("env", "--proxy", "http://cpod:hunter2/x@localhost:1", check=False)
    assert (done.returncode, done.stdout, "hunter2" in done.stderr) == (2, "", False)


def test_evaluating_cpod_env_twice_changes_nothing(org, company):
    cpod = f'"$0" -m cpod env --home "$1" --proxy {proxy_url(org)}'
    script = f'eval "$({cpod})"; env; echo ---; eval "$({cpod})"; env'
    variables = environment(https_proxy=company.url, no_proxy=".corp.example,*", NODE_OPTIONS="--no-warnings")
    output = subprocess.check_output(["sh", "-c", script, sys.executable, org.home], env=variables, text=True)
    once, twice = (dict(line.split("=", 1) for line in part.splitlines()) for part in output.split("---\n"))
    assert once == twice
    assert (once["CPOD_OUTER_HTTPS_PROXY"], once["NO_PROXY"]) == (company.url, ".corp.example")
    assert once["NODE_OPTIONS"].endswith(" --no-warnings")


def test_no_proxy_loses_whatever_could_mean_salesforce():
    hosts = GuardedHosts.of_origins(["https://crm.example.org"])
    dropped = (
        "* . com .com e.com *.salesforce.com acme.my.salesforce.com:443 my.salesforce.com *force* EXAMPLE.org"
    )
    kept = (
        "localhost 10.* 10.0.0.0/8 169.254.169.254 ::1 .corp.example.com *.internal developer.salesforce.com"
    )
    assert [
        entry for entry in f"{dropped} {kept}".split() if not hosts.may_be_meant_by(entry)
    ] == kept.split()
