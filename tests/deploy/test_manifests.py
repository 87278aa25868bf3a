"""The container files, as far as they can be checked with no Docker engine and no cluster."""

import json
import re
import subprocess
import sys
import tomllib
from pathlib import Path
from unittest.mock import Mock
from urllib.parse import urlsplit

import pytest
import yaml

from okaff_service.cli.flags import settings_from
from okaff_service.cli.main import build_parser, main
from okaff_service.outputs.alertmanager.client import base_urls
from okaff_service.outputs.api.access.addresses import TrustedHosts
from okaff_service.settings import Settings
from tests.support.tools import DEPLOY, ROOT, output_of

ALERTMANAGER = DEPLOY / "alertmanager/alertmanager.yml"
# What Alertmanager took to hold three alerts for each of the shipped workers' 100,000 streams.
MEASURED_ALERTS_MIB = 2_003


def settings_of(monkeypatch, arguments, environment):
    """What a worker would make of a container's arguments and variables."""
    with monkeypatch.context() as patch:
        for name, value in environment.items():
            if name.startswith("OKAFF_"):
                # A misspelt variable would be passed over in silence.
                assert name.removeprefix("OKAFF_").lower() in Settings.model_fields
                patch.setenv(name, value)
        return settings_from(build_parser().parse_args(arguments))


def published_url(service):
    (port,) = service["ports"]
    return f"http://{port['host_ip']}:{port['published']}"


def trusts(settings, url):
    return TrustedHosts(settings.trusted_peers).include(url)


def test_the_dockerfile_is_clean_and_pinned():
    assert output_of("dockerfile-utils", "lint", "Dockerfile").strip() == ""
    images = re.findall(r"^FROM (\S+)", (ROOT / "Dockerfile").read_text(), re.MULTILINE)
    assert len(images) == 2
    assert all(re.search(r":\d+\.\d+\.\d+", image) for image in images)


def test_the_image_does_not_start_without_a_token(monkeypatch, capsys):
    for name, value in re.findall(r"(OKAFF_\w+)=(\S+)", (ROOT / "Dockerfile").read_text()):
        monkeypatch.setenv(name, value)
    monkeypatch.setattr("socket.create_server", Mock(side_effect=OSError("not in a test")))
    monkeypatch.setattr("signal.signal", Mock())
    assert main(["serve"]) == 2
    assert "set OKAFF_HTTP_TOKEN" in capsys.readouterr().err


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
    for name, settings in ours.items():
        assert not settings.local_only
        assert settings.page_url == published_url(services[name])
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


@pytest.mark.parametrize("name", ["prometheus", "alertmanager"])
def test_composes_links_lead_to_published_ports(services, name):
    assert f"--web.external-url={published_url(services[name])}" in services[name]["command"]


@pytest.mark.parametrize("name", ["prometheus.yml", "kubernetes.yml"])
def test_prometheus_scrapes_the_alertmanager_that_it_tells(name):
    config = yaml.safe_load((DEPLOY / "prometheus" / name).read_text())
    scraped = {job["job_name"]: job.get("static_configs") for job in config["scrape_configs"]}
    assert scraped["okaff-alertmanager"] == config["alerting"]["alertmanagers"][0]["static_configs"]


def alertmanagers_paths(arguments):
    """The files that it loads, the keys that its settings or their comments name, and its data."""
    flags = dict(argument.split("=", 1) for argument in arguments)
    config, text = Path(flags["--config.file"]), ALERTMANAGER.read_text()
    files = [config, *(config.parent / name for name in yaml.safe_load(text)["templates"])]
    keys = [Path(path) for path in re.findall(r"(?<=[\s'\"])/[\w./-]+", text)]
    assert len(keys) >= 3
    return files, keys, Path(flags["--storage.path"])


def test_compose_mounts_all_that_alertmanager_names(services):
    files, keys, data = alertmanagers_paths(services["alertmanager"]["command"])
    mounted = {Path(volume["target"]): volume for volume in services["alertmanager"]["volumes"]}
    assert all(Path(mounted[file.parent]["source"], file.name).is_file() for file in files)
    for key in keys:
        ignored = Path(mounted[key.parent]["source"], ".gitignore").read_text().splitlines()
        assert "*" in ignored
    assert (mounted[data]["type"], bool(mounted[data]["source"])) == ("volume", True)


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
    assert not settings.local_only
    # The link in a notification is where the manual's port-forward puts the page.
    assert settings.page_url == f"http://127.0.0.1:{port}"
    assert f"port-forward service/okaff-api {port}\n" in (ROOT / "docs/operations.md").read_text()
    release = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    assert container["image"] == f"okaff-service:{release}"
    labels = workers["template"]["metadata"]["labels"]
    assert by_kind["PodDisruptionBudget"]["spec"]["selector"]["matchLabels"] == labels
    assert by_kind["Service"]["spec"]["selector"] == labels

    name, service = theirs["Service"]["metadata"]["name"], theirs["Service"]["spec"]
    assert base_urls(settings) == [f"http://{name}:{service['ports'][0]['port']}"]
    assert service["selector"] == theirs["StatefulSet"]["spec"]["template"]["metadata"]["labels"]
    policy = theirs["NetworkPolicy"]["spec"]
    assert policy["podSelector"]["matchLabels"] == service["selector"]
    assert {"podSelector": {"matchLabels": labels}} in policy["ingress"][0]["from"]


def test_kubernetes_mounts_all_that_alertmanager_names(manifests, services):
    theirs = {
        resource["kind"]: resource
        for resource in yaml.safe_load_all(manifests)
        if "alertmanager" in resource["metadata"]["name"]
    }
    spec = theirs["StatefulSet"]["spec"]
    (container,) = spec["template"]["spec"]["containers"]
    volumes = {volume["name"]: volume for volume in spec["template"]["spec"]["volumes"]}
    mounted = {Path(mount["mountPath"]): mount["name"] for mount in container["volumeMounts"]}
    files, keys, data = alertmanagers_paths(container["args"])
    settings = theirs["ConfigMap"]
    for file in files:
        assert volumes[mounted[file.parent]]["configMap"]["name"] == settings["metadata"]["name"]
        assert settings["data"][file.name] == ALERTMANAGER.with_name(file.name).read_text()
    for key in keys:
        name = volumes[mounted[key.parent]]["secret"]["secretName"]
        assert f"create secret generic {name} " in (ROOT / "docs/operations.md").read_text()
    assert mounted[data] in [claim["metadata"]["name"] for claim in spec["volumeClaimTemplates"]]
    (soft,) = (v["value"] for v in container["env"] if v["name"] == "GOMEMLIMIT")
    limit_mib = 1024 * int(container["resources"]["limits"]["memory"].removesuffix("Gi"))
    assert MEASURED_ALERTS_MIB < int(soft.removesuffix("MiB")) < limit_mib
    # So what test_notifications.py shows with Compose's flags holds here too.
    compose = services["alertmanager"]
    assert (container["image"], container["args"]) == (compose["image"], compose["command"])
