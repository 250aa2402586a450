import json
from importlib.resources import files

import pytest
import yaml
from typer.testing import CliRunner

from cpod.cli.main import app
from cpod.config import Config
from cpod.errors import CpodError
from cpod.policy import parse_policies
from cpod.schemas import MODELS, generate
from tests.support.paths import ROOT

EXAMPLES = sorted((ROOT / "policies").glob("*.yaml"))
BASE = "policy: p\nobjects: {A__c: {fields: [B__c]}}\n"


def editor_accepts(kind, text):
    validator = pytest.importorskip("jsonschema").Draft202012Validator
    validator.check_schema(generate(kind))
    documents = json.loads(json.dumps(list(yaml.safe_load_all(text)), default=str))
    return all(map(validator(generate(kind)).is_valid, documents))


def cpod_accepts(kind, text):
    try:
        parse_policies(text) if kind == "policy" else Config.from_yaml(text, "cpod.yaml")
    except CpodError:
        return False
    return True


@pytest.mark.parametrize("kind", MODELS)
def test_the_shipped_schema_is_what_the_command_prints(kind):
    printed = CliRunner().invoke(app, ["schema", kind]).stdout
    shipped = (files("cpod.schemas") / f"{kind}.schema.json").read_text()
    assert shipped == printed, f"Run: cpod schema {kind} > cpod/schemas/{kind}.schema.json"


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.name)
def test_the_examples_fit_the_schema(path):
    assert editor_accepts("policy", path.read_text())


@pytest.mark.parametrize(
    ("kind", "text", "is_valid"),
    [
        ("policy", BASE + "expires: 2131-04-03\ncustomer: 2024", True),
        ("policy", BASE + "access: {read: anyone, write: [{role: [a, b], region: no}]}", True),
        ("policy", "policy: p\nobjects: {A: {when: {C: 001000000000001, D: [NO]}, fields: {B: }}}", True),
        ("policy", "policy: p\nobjects: {A: {fields: [B, C: {mask: last4}, D: {mask: {text: x}}]}}", True),
        ("policy", "policy: p\nobjects: {A: {fields: {B: {serach: true}}}}", False),
        ("policy", "policy: p\nobjects: {A: {fields: {B: {mask: last5}}}}", False),
        ("policy", "policy: p\nobjects: {A: {fields: B}}", False),
        ("policy", BASE + "key: {fragments: {k: 1, n: 5}}", False),
        ("policy", BASE + "access: {read: }", False),
        ("policy", "policy: p", False),
        ("config", "upstream: https://a.example\ntls: {min_version: 1.2}\nrequire_token: yes", True),
        ("config", "upstream: https://a.example\ntls: {min_version: 1.1}", False),
        ("config", "upstream: https://a.example\nlease: 5", False),
    ],
)
def test_an_editor_and_cpod_agree(kind, text, is_valid):
    assert cpod_accepts(kind, text) == is_valid
    assert editor_accepts(kind, text) == is_valid
