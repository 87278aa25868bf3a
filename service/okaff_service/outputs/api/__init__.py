"""The HTTP API. No other package imports `fastapi`.

A request passes the checks in `access/` and reaches `routes.py`. Each module in `queries/` says
how one worker answers a query and how answers are merged, and `group.py` asks the workers.
"""
