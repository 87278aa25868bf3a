"""Readers of a worker's state: the API, the page, the report, metrics and Alertmanager."""
