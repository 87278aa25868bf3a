"""Send the open episodes of a worker's partitions to each Alertmanager, as alerts.

The path is that of Prometheus's alerting rules. `evaluator` reads what is wrong from a partition's
state. `lifecycle` compares that with the alerts that are already active, and `incidents` groups the
new ones. `worker_alerts` holds the active alerts, and saves them in the `store`. One `notifier` for
each Alertmanager then posts what `resend` says is due, through the `client`.
"""
