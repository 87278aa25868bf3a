"""What the detector is given of each channel: a counter's rate, and an angle with no jump.

No I/O and no clock. The result is the same under any split of the readings into calls.
"""

from okaff_service.channel_roles import Role, shown, subject_of, unit_of
from okaff_service.pipeline.transforms.angles import looks_like_angle
from okaff_service.pipeline.transforms.settings import RoleChoice, RoleSettings
from okaff_service.pipeline.transforms.stage import Preparer, Switch

__all__ = [
    "Preparer",
    "Role",
    "RoleChoice",
    "RoleSettings",
    "Switch",
    "looks_like_angle",
    "shown",
    "subject_of",
    "unit_of",
]
