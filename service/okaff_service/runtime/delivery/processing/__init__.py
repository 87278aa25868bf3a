"""Take fetched records through the pipeline, in bounded pieces and fairly among partitions."""
