"""Keep each Alertmanager told of the open episodes of a worker's partitions."""
