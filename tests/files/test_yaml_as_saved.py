import pytest

from cpod.config import Config
from cpod.errors import CpodError
from cpod.files.textfile import decode
from cpod.policy import PolicySet, parse_policies

POLICY = """\
policy: 0012
customer: Müller
expires: 2131-04-03
objects:
  BILLING__C:
    when: {country__c: [NO, 001000000000001, Österreich]}
    fields: [cardNumber__C]
"""
CONFIG = "upstream: https://a.example\nrequire_token: no\nbackups: sauvegardés\ntls: {min_version: 1.2}\n"


def policy_in(data):
    return parse_policies(decode(data, "file"), "file")[0]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_policies_and_config_mean_what_they_say_as_windows_saves_them(encoding):
    policy = policy_in(POLICY.replace("\n", "\r\n").encode(encoding))
    assert (policy.name, policy.customer, policy.expires) == ("0012", "Müller", "2131-04-03")
    for value in ("no", "001000000000001AAA", "O\u0308sterreich"):
        assert PolicySet([policy]).governing("billing__c", "cardnumber__c", {"country__c": value})
    config = Config.from_yaml(decode(CONFIG.replace("\n", "\r\n").encode(encoding), "file"), "file")
    assert (config.require_token, config.backups.name, config.tls.min_version) == (
        False,
        "sauvegardés",
        "1.2",
    )


def test_quotes_do_not_change_a_date():
    assert policy_in(POLICY.replace("2131-04-03", '"2131-04-03"').encode()) == policy_in(POLICY.encode())


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (POLICY.replace("2131-04-03", "03/04/2131").encode(), "file:3: .* day and month could be swapped"),
        (POLICY.replace("Ö", "O").encode("gbk"), "file:2: this is in an unknown code page"),
        ("policy: p\ncustomer: Ромашка\n".encode("cp1251"), "file:2: this is in an unknown code page"),
        (f"```yaml\n{POLICY}```\n".encode(), "file:1: .* Markdown"),
    ],
    ids=["date", "gbk", "cp1251", "fence"],
)
def test_what_could_be_misread_is_refused_with_its_cause(data, cause):
    with pytest.raises(CpodError, match=cause):
        policy_in(data)
