"""The container files, as far as they can be checked with no Docker engine and no cluster."""

import json
import re
import subprocess
import sys
import tomllib
from pathlib import Path
from urllib.parse import urlsplit

import pytest
import yaml

from okaff_service.alerting.client import base_urls
from okaff_service.api.addresses import TrustedHosts
from okaff_service.cli.flags import settings_from
from okaff_service.cli.main import build_parser
from okaff_service.settings import Settings
from tests.support.tools import DEPLOY, ROOT, output_of


def settings_of(monkeypatch, arguments, environment):
    """What a worker would make of a container's arguments and variables."""
    with monkeypatch.context() as patch:
        for name, value in environment.items():
            if name.startswith("OKAFF_"):
                # A misspelt variable would be passed over in silence.
                assert name.removeprefix("OKAFF_").lower() in Settings.model_fields
                patch.setenv(name, value)
        return settings_from(build_parser().parse_args(arguments))


def trusts(settings, url):
    return TrustedHosts(settings.trusted_peers).include(url)


def test_the_dockerfile_is_clean_and_pinned():
    assert output_of("dockerfile-utils", "lint", "Dockerfile").strip() == ""
    images = re.findall(r"^FROM (\S+)", (ROOT / "Dockerfile").read_text(), re.MULTILINE)
    assert len(images) == 2
    assert all(re.search(r":\d+\.\d+\.\d+", image) for image in images)


@pytest.fixture(scope="module")
def services():
    return json.loads(output_of("docker-compose", "config", "--format", "json"))["services"]


def test_compose_is_pinned_on_loopback_and_mounts_what_exists(services):
    for service in services.values():
        assert "build" in service or re.search(r":v?\d+\.\d+\.\d+$", service["image"])
        assert all(port["host_ip"] == "127.0.0.1" for port in service.get("ports", []))
        for volume in service.get("volumes", []):
            assert volume["type"] == "volume" or Path(volume["source"]).is_dir()


def test_composes_workers_find_kafka_each_other_and_prometheus(services, monkeypatch):
    ours = {
        name: settings_of(monkeypatch, service.get("command") or ["serve"], service["environment"])
        for name, service in services.items()
        if "build" in service
    }
    listeners = services["kafka"]["environment"]["KAFKA_ADVERTISED_LISTENERS"]
    assert all(f"//{settings.bootstrap_servers}" in listeners for settings in ours.values())
    del ours["plant"]
    addresses = [f"{name}:{settings.http_port}" for name, settings in ours.items()]
    assert [s.advertised_url for s in ours.values()] == [f"http://{a}" for a in addresses]
    assert all(trusts(s, other.advertised_url) for s in ours.values() for other in ours.values())
    assert len({settings.worker_id for settings in ours.values()}) == 2
    prometheus = yaml.safe_load((DEPLOY / "prometheus/prometheus.yml").read_text())
    assert prometheus["scrape_configs"][0]["static_configs"] == [{"targets": addresses}]
    alertmanager = f"alertmanager:{services['alertmanager']['ports'][0]['target']}"
    assert all(base_urls(settings) == [f"http://{alertmanager}"] for settings in ours.values())
    (told,) = prometheus["alerting"]["alertmanagers"]
    assert told["static_configs"] == [{"targets": [alertmanager]}]


def test_grafana_is_pointed_at_what_compose_mounts(services):
    provisioning, grafana = DEPLOY / "grafana/provisioning", services["grafana"]
    mounted = {volume["target"]: Path(volume["source"]) for volume in grafana["volumes"]}
    (provider,) = yaml.safe_load((provisioning / "dashboards/okaff.yml").read_text())["providers"]
    home = Path(grafana["environment"]["GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH"])
    assert str(home.parent) == provider["options"]["path"]
    assert (mounted[str(home.parent)] / home.name).is_file()
    sources = yaml.safe_load((provisioning / "datasources/prometheus.yml").read_text())
    url = urlsplit(sources["datasources"][0]["url"])
    assert services[url.hostname]["ports"][0]["target"] == url.port


@pytest.fixture(scope="module")
def manifests():
    return output_of("kustomize", "build", DEPLOY / "kubernetes")


def test_the_manifests_fit_the_kubernetes_schemas(manifests, tmp_path):
    def validate(text):
        (tmp_path / "okaff.yaml").write_text(text)
        program = Path(sys.executable).with_name("kubernetes-validate")
        command = [program, "--strict", tmp_path / "okaff.yaml"]
        return subprocess.run(command, capture_output=True, text=True, timeout=120, check=False)

    checked = validate(manifests)
    assert checked.returncode == 0, checked.stdout + checked.stderr
    assert checked.stdout.count("passed for") == len(list(yaml.safe_load_all(manifests)))
    assert validate(manifests.replace("failureThreshold", "failureTreshold")).returncode != 0


def test_a_pod_gets_settings_that_work(manifests, monkeypatch, tmp_path):
    by_kind, theirs = {}, {}
    for resource in yaml.safe_load_all(manifests):
        is_theirs = "alertmanager" in resource["metadata"]["name"]
        (theirs if is_theirs else by_kind)[resource["kind"]] = resource
    workers = by_kind["StatefulSet"]["spec"]
    (container,) = workers["template"]["spec"]["containers"]
    known = {"metadata.name": "okaff-1", "metadata.namespace": "plant", "http-token": "t" * 32}
    environment = {}
    for variable in container["env"]:
        if "value" in variable:
            value = re.sub(r"\$\((\w+)\)", lambda found: environment[found[1]], variable["value"])
        else:
            (source,) = variable["valueFrom"].values()
            value = known[source.get("fieldPath") or source["key"]]
        environment[variable["name"]] = value
    (tmp_path / "okaff.toml").write_text(by_kind["ConfigMap"]["data"]["okaff.toml"])
    arguments = [word.replace("/etc/okaff", str(tmp_path)) for word in container["args"]]
    settings = settings_of(monkeypatch, arguments, environment)

    port = container["ports"][0]["containerPort"]
    assert settings.advertised_url == f"http://okaff-1.{workers['serviceName']}.plant.svc:{port}"
    assert (settings.http_port, settings.worker_id) == (port, "okaff-1")
    assert trusts(settings, "http://okaff-0.okaff.plant.svc:8000")
    assert not trusts(settings, "http://okaff-0.okaff.elsewhere.svc:8000")
    release = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    assert container["image"] == f"okaff-service:{release}"
    labels = workers["template"]["metadata"]["labels"]
    assert by_kind["PodDisruptionBudget"]["spec"]["selector"]["matchLabels"] == labels
    assert by_kind["Service"]["spec"]["selector"] == labels

    name, service = theirs["Service"]["metadata"]["name"], theirs["Service"]["spec"]
    assert base_urls(settings) == [f"http://{name}:{service['ports'][0]['port']}"]
    assert service["selector"] == theirs["StatefulSet"]["spec"]["template"]["metadata"]["labels"]
    assert list(theirs["ConfigMap"]["data"]) == ["alertmanager.yml"]
