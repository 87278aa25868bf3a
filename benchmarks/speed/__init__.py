"""The speed of the detector alone, with no broker."""
