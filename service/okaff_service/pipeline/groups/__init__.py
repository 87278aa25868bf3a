"""Bring a group's readings to one partition, and give each what its peers did at that time.

    forwarding.py ─▶ the repartition topic ─▶ merging.py ─▶ aligner.py ─▶ the usual steps

`membership.py` says which group a stream is in, and `records.py` is the topic's format. The aligner
keeps a `Group` of `alignment.py` for each group, which decides when a reading has waited enough,
and `voting.py` computes the typical value.

Records with no key take the same way, and pass the alignment untouched.
"""
