"""The service from Kafka to alarms, on a real broker: speed, latency and memory."""
