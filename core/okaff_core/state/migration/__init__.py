"""Brings a bank's saved arrays from an earlier version to the current one, a version at a time."""

from okaff_core.state.migration.old_arrays import Arrays
from okaff_core.state.migration.to_version_3 import to_version_2, to_version_3
from okaff_core.state.migration.to_version_4 import to_version_4
from okaff_core.state.table import Table

STATE_VERSION = 4


def known_version(version: object) -> int:
    if type(version) is not int or not 1 <= version <= STATE_VERSION:
        raise ValueError(f"its version is {version!r}, and this release reads 1 to {STATE_VERSION}")
    return version


def migrated(arrays: Arrays, version: int, blank: Table) -> Arrays:
    """The arrays that `blank` has fields for, among others that are no longer in use.

    `blank` holds as many new streams. It supplies what an old version lacks, and is written to.
    Raises KeyError for a missing array, and ValueError for a malformed one that is converted.
    """
    if version < 2:
        arrays = to_version_2(arrays)
    if version < 3:
        arrays = to_version_3(arrays, blank)
    if version < 4:
        arrays = to_version_4(arrays, blank)
    return arrays
