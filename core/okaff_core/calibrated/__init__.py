"""The default rule: when each baseline and detector sees a stream, and their constants."""
