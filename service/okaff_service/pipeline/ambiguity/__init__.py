"""Resolve, from what a stream has sent before, what one message leaves ambiguous."""
