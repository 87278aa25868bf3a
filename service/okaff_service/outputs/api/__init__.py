"""The HTTP API. No other package imports `fastapi`.

A request passes the checks in `access/` and reaches `routes.py`. `local/` answers for this worker's
partitions, and `remote/` adds the answers of the other workers.
"""
