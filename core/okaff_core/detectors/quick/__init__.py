"""The quick tests, which see every reading and compare it with those just before."""
