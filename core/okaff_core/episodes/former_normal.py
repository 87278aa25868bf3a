"""Remembers the normal from before a fault that ended without a recovery, to know its repair."""

import numpy as np

from okaff_core.arrays import Flags, or_else
from okaff_core.baseline.baseline import ALONE, Baseline
from okaff_core.detectors.candidate import REVERSED, STUCK, Candidate, distance
from okaff_core.detectors.window_tests import RANGE
from okaff_core.detectors.windows import Windows
from okaff_core.episodes.faults import Faults
from okaff_core.explain import MAJOR_SIZE
from okaff_core.state.stage import DIM, Stage, StateColumn


class FormerNormal(Stage):
    former_normal = StateColumn(DIM, 4, initial=np.nan)
    """One of the bank's own fields, which outlives the rest of a stream's state."""

    def remember(self, channels: Flags, faults: Faults, baseline: Baseline) -> None:
        record = Windows(self.table, self.slots).record[:, ALONE, :, RANGE]
        held = baseline.origin[..., None] + record * [-1, 1] * baseline.unit[..., None]
        level, room = faults.before[:, 0], MAJOR_SIZE * faults.before[:, 1]
        low, high = np.fmin(held[..., 0], level) - room, np.fmax(held[..., 1], level) + room
        kind = np.where((faults.after[:, 1] == 0) & (room > 0), STUCK, faults.kind)
        former = np.stack([kind, distance(faults.before, faults.after), low, high], axis=-1)
        self.former_normal[channels] = former[channels]

    def is_repair(self, found: Candidate) -> Flags:
        """Whether a finding undoes such a fault, and leads into the range that was normal.

        Whatever a sensor that was stuck does in that range is its repair.
        """
        kind, far, low, high = np.moveaxis(self.former_normal, -1, 0)
        reverses = found.kind == REVERSED[or_else(kind, 0).astype(np.int64)]
        # Its first figures are rough, and one half as large or twice as large is still the same.
        moved, rough = distance(found.before, found.after), MAJOR_SIZE * found.before[:, 1]
        reverses &= (moved > far / 2 - rough) & (moved < 2 * far + rough)
        level = found.after[:, 0]
        flags: Flags = found.named & (reverses | (kind == STUCK)) & (level >= low) & (level <= high)
        return flags
