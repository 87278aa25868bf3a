"""The protocol that keeps state, offsets and published events in step. It knows only ports."""
