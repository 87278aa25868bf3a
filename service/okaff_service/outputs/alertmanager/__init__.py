"""Send the open episodes of a worker's partitions to each Alertmanager, as alerts.

The path is that of Prometheus's alerting rules. A partition's `evaluator` compares its state with
its active alerts, and `incidents` groups the new ones. `worker_alerts` holds the active alerts, and
saves them in the `store`. One `notifier` for each Alertmanager posts them through the `client`.
"""
