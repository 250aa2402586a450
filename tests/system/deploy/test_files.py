"""What can be known of deploy/ without a container engine, a cluster or a running systemd."""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import tomllib
from importlib.util import find_spec
from pathlib import Path

import jsonschema
import kubernetes_validate
import pytest
import typer
import yaml

from cpod import __version__
from cpod.cli.main import app as cpod
from cpod_keystore.cli import app as keystore
from tests.support.paths import ROOT

DEPLOY = ROOT / "deploy"
COMPOSE = yaml.safe_load((DEPLOY / "compose" / "compose.yaml").read_text())
KUSTOMIZATION = yaml.safe_load((DEPLOY / "kubernetes" / "kustomization.yaml").read_text())
MANIFESTS = {
    (manifest["kind"], manifest["metadata"]["name"]): manifest
    for file in KUSTOMIZATION["resources"]
    for manifest in yaml.safe_load_all((DEPLOY / "kubernetes" / file).read_text())
}
PODS = {
    name: each["spec"]["template"]
    for (_, name), each in MANIFESTS.items()
    if "template" in each.get("spec", ())
}
SERVICES = sorted((DEPLOY / "systemd").glob("*.service"))

needs_systemd = pytest.mark.skipif(
    not shutil.which("systemd-analyze") and not os.environ.get("CPOD_REQUIRE_SYSTEMD"),
    reason="systemd-analyze is not installed",
)


def container(name):
    (only,) = PODS[name]["spec"]["containers"]
    return only


def test_the_image_is_built_from_what_the_builder_is_sent_and_is_not_root():
    dockerfile = (DEPLOY / "Dockerfile").read_text()
    copied = {
        name for names in re.findall(r"^COPY (?!--)(.*) \S+$", dockerfile, re.M) for name in names.split()
    }
    assert copied == set(re.findall(r"^!(.*)", (ROOT / ".dockerignore").read_text(), re.M))
    assert all((ROOT / name).exists() for name in copied)
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text())
    project, packages = (
        settings["project"],
        settings["tool"]["hatch"]["build"]["targets"]["wheel"]["packages"],
    )
    assert {
        project["readme"],
        *project["license-files"],
        *(name.split("/")[0] for name in packages),
    } <= copied
    assert set(re.search(r"'\.\[(.*)\]'", dockerfile)[1].split(",")) <= set(project["optional-dependencies"])
    (user,) = re.findall(r"^USER (\d+):", dockerfile, re.M)
    assert {pod["spec"]["securityContext"]["runAsUser"] for pod in PODS.values()} == {int(user)} != {0}
    images = {container(name)["image"] for name in PODS} | {COMPOSE["x-cpod"]["image"]}
    assert images == {f"cpod:{__version__}"} == {f"cpod:{KUSTOMIZATION['images'][0]['newTag']}"}


def test_compose_fits_its_schema():
    package = Path(find_spec("check_jsonschema").origin).parent
    schema = json.loads((package / "builtin_schemas" / "vendor" / "compose-spec.json").read_text())
    validator = jsonschema.validators.validator_for(schema)(schema)
    validator.validate(COMPOSE)
    assert not validator.is_valid({"services": {"store": {"image": "cpod", "readonly": True}}})


def test_compose_confines_each_service_and_cannot_delete_a_volume():
    assert sum(name.startswith("keystore-") for name in COMPOSE["services"]) == 5
    for name, service in COMPOSE["services"].items():
        assert (service["read_only"], service["cap_drop"]) == (True, ["ALL"])
        assert service["ulimits"] == {"core": 0, "nofile": 65536}
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", []))
        if name.startswith("keystore-"):
            assert service["volumes"] == [f"cpod-{name}:/var/lib/cpod-keystore"]
            assert all(COMPOSE["networks"][network]["internal"] for network in service["networks"])
    assert all(volume["external"] for volume in COMPOSE["volumes"].values())


def test_manifests_fit_the_schema_of_the_oldest_kubernetes_supported():
    files = {file.name for file in (DEPLOY / "kubernetes").glob("*.yaml")}
    assert files == {"kustomization.yaml", *KUSTOMIZATION["resources"]}
    for manifest in MANIFESTS.values():
        kubernetes_validate.validate(manifest, "1.30", strict=True)
    with pytest.raises(kubernetes_validate.ValidationError):
        kubernetes_validate.validate(
            MANIFESTS["Service", "keystore"] | {"spec": {"clusterIp": "None"}}, "1.30", True
        )


@pytest.mark.parametrize("name", PODS)
def test_pods_are_restricted_and_their_names_agree(name):
    pod, own = PODS[name], container(name)
    assert pod["spec"]["securityContext"]["runAsNonRoot"] and not pod["spec"]["automountServiceAccountToken"]
    assert own["securityContext"] == {
        "allowPrivilegeEscalation": False,
        "readOnlyRootFilesystem": True,
        "capabilities": {"drop": ["ALL"]},
    }
    parts = [each["spec"] for (_, called), each in MANIFESTS.items() if called == name]
    claims = [claim["metadata"] for part in parts for claim in part.get("volumeClaimTemplates", [])]
    volumes = {volume["name"] for volume in pod["spec"]["volumes"] + claims}
    assert {mount["name"] for mount in own["volumeMounts"]} == volumes
    ports = {port["name"] for port in own.get("ports", [])}
    for part in parts:
        assert (
            part["selector"].get("matchLabels", part["selector"]).items() <= pod["metadata"]["labels"].items()
        )
        assert {port["targetPort"] for port in part.get("ports", [])} <= ports


def test_stores_are_spread_over_three_zones_and_kept_out_of_snapshots():
    stores, pod = MANIFESTS["StatefulSet", "keystore"], PODS["keystore"]
    assert pod["spec"]["topologySpreadConstraints"] == [
        {
            "topologyKey": "topology.kubernetes.io/zone",
            "maxSkew": 1,
            "minDomains": 3,
            "whenUnsatisfiable": "DoNotSchedule",
            "labelSelector": stores["spec"]["selector"],
        }
    ]
    (claim,) = (claim["metadata"] for claim in stores["spec"]["volumeClaimTemplates"])
    assert claim["labels"]["velero.io/exclude-from-backup"] == "true"
    assert pod["metadata"]["annotations"]["backup.velero.io/backup-volumes-excludes"] == claim["name"]
    quota = MANIFESTS["ResourceQuota", "no-snapshots"]
    assert quota["metadata"]["namespace"] == stores["metadata"]["namespace"]
    assert quota["spec"]["hard"]["count/volumesnapshots.snapshot.storage.k8s.io"] == "0"


def test_kubernetes_runs_the_commands_that_the_topology_test_runs():
    assert container("proxy")["command"] == COMPOSE["services"]["proxy-1"]["command"]
    assert container("keystore")["args"] == COMPOSE["services"]["keystore-1"]["command"]
    _, name, *arguments = container("proxy")["command"] + container("proxy")["args"]
    typer.main.get_command(cpod).commands[name].make_context(name, arguments)
    subprocess.run(["sh", "-n", DEPLOY / "kubernetes" / "setup.sh"], check=True)


@pytest.mark.parametrize("unit", SERVICES, ids=lambda unit: unit.name)
def test_units_give_options_that_the_commands_take(unit):
    program, name, *arguments = shlex.split(re.search(r"^ExecStart=(.*)", unit.read_text(), re.M)[1])
    app = {"cpod": cpod, "cpod-keystore": keystore}[Path(program).name]
    typer.main.get_command(app).commands[name].make_context(name, arguments)
    user = re.search(r"^User=(.*)", unit.read_text(), re.M)[1]
    assert f"u {user} " in (DEPLOY / "systemd" / "sysusers.conf").read_text()


@needs_systemd
def test_systemd_accepts_the_units_without_a_warning(tmp_path):
    for unit in [*SERVICES, *(DEPLOY / "systemd").glob("*.timer")]:
        (tmp_path / unit.name).write_text(unit.read_text().replace("/opt/cpod", sys.prefix))
    command = ["systemd-analyze", "verify", "--recursive-errors=no", *tmp_path.iterdir()]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0 and "cpod" not in done.stderr, done.stderr


@needs_systemd
@pytest.mark.parametrize("unit", SERVICES, ids=lambda unit: unit.name)
def test_systemd_rates_each_unit_as_confined(unit):
    command = ["systemd-analyze", "security", "--offline=true", "--threshold=20", unit]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert {"LimitCORE=0", "UMask=0077", "MemorySwapMax=0"} <= set(unit.read_text().split())
