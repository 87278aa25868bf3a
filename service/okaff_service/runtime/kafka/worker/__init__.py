"""The Kafka clients that only a worker uses. Together they are the `Log` of `delivery/ports.py`."""
