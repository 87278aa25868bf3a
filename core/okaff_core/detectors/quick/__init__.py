"""Quick evidence: are the latest few readings surprising, given those just before?"""
