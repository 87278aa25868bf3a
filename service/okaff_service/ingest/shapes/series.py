"""Split a series' id into what it measures, and the labels that change when that is restarted.

The labels are those of OpenTelemetry's semantic conventions, of Kubernetes as Prometheus shows it,
and of Telegraf. They are known by the id alone, so it does not matter which format brought them.
A name that a sensor may also use, such as `pid`, `id` or `container_id`, counts only where its
value or the labels beside it leave no doubt.
"""

import re
from functools import lru_cache
from zlib import crc32

from okaff_service.ingest.readings import MAX_NAME_LENGTH, Cause, Rejected

LONGEST_SERIES = 4_096
"""A series whose name and labels have more characters is rejected, and not shortened."""

_LONGEST_KEPT = 470
"""A shortened id keeps so many characters, which leaves room for two checksums and a number."""

# Names are compared with underscores for dots, since Prometheus spells them so.
_ALWAYS = re.compile(
    r"""process_(pid|parent_pid|vpid|(group|session)_leader_pid|creation_time)
    | process_executable_build_id_\w+
    | container_(image|image_(id|tags?|repo_digests)|version|runtime_version) | oci_manifest_digest
    | k8s_(pod|replicaset|job)_uid | k8s_pod_(ip|start_time)
    | k8s_container_(restart_count|status_last_terminated_reason)
    | (\w+_)?(pod[-_]template[-_](hash|generation)|controller[-_]revision[-_]hash)
    | aws_ecs_(container_arn|task_(arn|id|revision)) | faas_(instance|version)
    | okaff_instance
    | (service|webengine|otel_scope|telemetry_sdk)_version | host_image_(id|version)""",
    re.VERBOSE,
)
_POD_NAMES = ("k8s_pod_name", "pod", "pod_name", "kubernetes_pod_name")
_NAMESPACES = ("k8s_pod_name", "namespace", "kubernetes_namespace")
# What Kubernetes adds to the name of a pod's owner: five random characters, and before them the
# hash of a Deployment's template. It draws both from an alphabet that cannot spell words.
_POD_SUFFIX = re.compile(r"(-[b-df-hj-np-tv-xz24-9]{6,10})?-[b-df-hj-np-tv-xz24-9]{5}$")
# A Deployment's next pod may run anywhere. A DaemonSet's pods are told apart by where they run.
_OF_A_DEPLOYMENTS_POD = re.compile(
    r"k8s_node_(name|uid)|k8s_replicaset_name|host_(name|id)|cloud_availability_zone"
    r"|service_instance_id"
)
_ADDRESS_AND_PORT = re.compile(r"[\d.]+:\d+|\[[0-9a-f:]+\]:\d+")
# The metrics of cAdvisor and kube-state-metrics are about the pod that they name. Any other's pod
# may be an exporter, whose labels such as `node` and `name` say what it measures.
_ABOUT_A_POD = ("container_", "kube_pod_")
_OF_A_POD = ("uid", "id", "name", "image", "image_id", "image_spec", "pod_ip")
_OF_A_BUILD = re.compile(r"\w*version|revision|branch|commit")
_CONTAINER_ID = re.compile(r"[0-9a-f]{64}|^[0-9a-f]{12}$")
# Of version 1 or 4. The conventions ask for version 5 where an instance keeps its id.
_RANDOM_UUID = re.compile(r"[0-9a-f]{8}-[0-9a-f]{4}-[14][0-9a-f]{3}-[0-9a-f]{4}-[0-9a-f]{12}")
_UNESCAPED_COMMA = re.compile(r"(?<!\\),")
# Every id with a label that the rules name has one of these words. Most ids have none.
_HINT = re.compile(r"proc|container|oci|k8s|pod|controller|ecs|faas|version|image|instance|_info,")

_CACHED_IDS = 2_048
"""So many shortened ids are kept, at up to 5 KB each, since shortening is slower than decoding."""


def fitted(series: str) -> str:
    """An id within the limit, which still shows what a restart changes. Raises `Rejected`."""
    if len(series) > LONGEST_SERIES:
        raise too_long()
    return series if len(series) <= MAX_NAME_LENGTH else _shortened(series)


def too_long() -> Rejected:
    detail = f"a series' name and labels have over {LONGEST_SERIES} characters"
    return Rejected(Cause.NAME_TOO_LONG, detail)


def checksum(text: str) -> str:
    """What tells apart the labels that are too long to write out."""
    return f"~{crc32(text.encode(errors='replace')):08x}"


@lru_cache(maxsize=_CACHED_IDS)
def _shortened(series: str) -> str:
    lasting, changing = without_instance(series)
    if len(lasting) > _LONGEST_KEPT + len(checksum("")):
        lasting = lasting[:_LONGEST_KEPT] + checksum(lasting)
    return f"{lasting},okaff_instance={checksum(changing)}" if changing else lasting


def without_instance(stream: str) -> tuple[str, str]:
    """The id without the labels of an instance, and those labels."""
    if not _HINT.search(stream):
        return stream, ""
    metric, *texts = _UNESCAPED_COMMA.split(stream)
    pairs = [text.partition("=")[::2] for text in texts]
    labels = {name.replace(".", "_"): value for name, value in pairs}
    pod = _generated_pod_name(labels)
    lasting, changing = [metric], []
    for text, (name, value) in zip(texts, pairs, strict=True):
        if _changes(metric, name.replace(".", "_"), value, labels, pod):
            changing.append(text)
        elif pod and pod.string in value:
            changing.append(text)
            lasting.append(f"{name}={value.replace(pod.string, pod.string[: pod.start()])}")
        else:
            lasting.append(text)
    return ",".join(lasting), ",".join(changing)


def _generated_pod_name(labels: dict[str, str]) -> re.Match[str] | None:
    """The match of its suffix. A StatefulSet's pods keep their names, and have none."""
    if labels.keys().isdisjoint(_NAMESPACES):
        return None
    return _POD_SUFFIX.search(next(filter(None, map(labels.get, _POD_NAMES)), ""))


def _changes(
    metric: str, name: str, value: str, labels: dict[str, str], pod: re.Match[str] | None
) -> bool:
    may_move = bool(pod and pod[1])
    if _ALWAYS.fullmatch(name) or (may_move and _OF_A_DEPLOYMENTS_POD.fullmatch(name)):
        return True
    is_of_pod = name in _OF_A_POD or (may_move and name in ("node", "host_ip", "instance"))
    if is_of_pod and "pod" in labels and metric.startswith(_ABOUT_A_POD):
        return True
    if name == "instance":
        return may_move and bool(_ADDRESS_AND_PORT.fullmatch(value))
    if name in ("container_id", "process_cgroup", "process_linux_cgroup"):
        return bool(_CONTAINER_ID.search(value))
    if name == "service_instance_id":
        return bool(_RANDOM_UUID.fullmatch(value))
    if name == "host_name":  # Docker names a container's host by the start of its id.
        return bool(_CONTAINER_ID.match(value)) and labels.get("container_id", "").startswith(value)
    if name == "pid":
        return metric.startswith("procstat")
    return metric.endswith("_info") and bool(_OF_A_BUILD.fullmatch(name))
