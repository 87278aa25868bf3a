"""The live page, and the short history of a few streams that it plots."""
