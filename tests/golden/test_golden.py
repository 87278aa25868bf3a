"""The default rule's events stay as they are, unless a change means to alter them."""

import re
from math import sin

import pytest

from tests.golden.corpus import SCENARIOS
from tests.golden.lines import difference
from tests.golden.run import FOLDER, expected, play

# These are left to `make test-long`, which keeps the others within about 25 seconds.
LONG = {
    "cadences",
    "calendar",
    "detector_settings",
    "duty_cycles",
    "filters",
    "inertia_and_waves",
    "local_times",
    "long_calm",
    "reloads",
    "wide_streams",
}
# As a share of each value. At the usual level of 50 deviations, that is several times the rounding
# error of the detector's single-precision features.
PERTURBATION = 1e-8


def assert_golden(name, lines):
    if diff := difference(expected(name), lines):
        advice = "If the change is meant, run `make golden` and commit the difference."
        pytest.fail(f"The events of {name} have changed. {advice}\n{diff}", pytrace=False)


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.long] * (name in LONG)) for name in SCENARIOS]
)
def test_the_events_are_the_golden_ones(name):
    assert_golden(name, play(name))


def perturbed(body):
    """Equal values stay equal, and whole numbers whole, since the product looks for both."""
    if isinstance(body, dict):
        return {name: perturbed(value) for name, value in body.items()}
    if isinstance(body, list):
        return list(map(perturbed, body))
    if isinstance(body, float) and not body.is_integer():
        return body * (1 + PERTURBATION * sin(1e6 * body))
    return body


@pytest.mark.long
@pytest.mark.parametrize("name", SCENARIOS)
def test_no_event_depends_on_the_last_bits(name):
    """Such an event could differ on another processor. To reseed its sensor, rename that."""
    lines = play(name, lambda message: message._replace(body=perturbed(message.body)))
    assert_golden(name, lines)


def test_each_file_has_a_scenario():
    assert {path.stem for path in FOLDER.iterdir()} == SCENARIOS.keys()


def test_the_corpus_has_every_kind_phase_severity_role_and_reason():
    words = set(re.findall(r"\w+", " ".join(line for name in SCENARIOS for line in expected(name))))
    wanted = """
        level_up level_down spread_up spread_down stuck shape silent
        opened worsened recovered minor major critical
        angle rate_per_second rate_per_hour rate_per_reading period_total
        late copy young familiar ongoing
        kinds min_change min_size min_duration_s learn_only max_alarm_age_s
    """
    assert set(wanted.split()) - words == set()


@pytest.mark.parametrize(
    ("found", "agrees"),
    [
        ("pump | index=404 | 13.2/10.9 1.00e+03 | 00:06:40.250Z", True),
        ("pump | index=404 | 13.1/10.9 999. | 00:06:40.250Z", True),
        ("pump | index=404 | 13.3/10.9 1.00e+03 | 00:06:40.250Z", False),
        ("pump | index=404 | -13.1/10.9 1.00e+03 | 00:06:40.250Z", False),
        ("pump | index=405 | 13.1/10.9 1.00e+03 | 00:06:40.250Z", False),
        ("pump | index=404 | 13.1/10.9 1.00e+03 | 00:06:40.251Z", False),
    ],
)
def test_only_the_last_digit_of_a_figure_may_differ(found, agrees):
    golden = "pump | index=404 | 13.1/10.9 1.00e+03 | 00:06:40.250Z"
    diff = difference([golden], [found]).splitlines()
    assert diff[-2:] == ([] if agrees else [f"-{golden}", f"+{found}"])
