"""Bring a group's readings to one partition, and give each what its peers did at that time.

    forwarding.py ─▶ the repartition topic ─▶ merging.py ─▶ aligner.py ─▶ the usual steps

Records with no key take the same way, and pass the alignment untouched.
"""
