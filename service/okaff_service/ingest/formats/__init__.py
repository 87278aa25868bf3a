"""Encodings and envelopes: each turns bytes or a document into plain fields."""
