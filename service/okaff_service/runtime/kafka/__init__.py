"""Everything that speaks to Kafka. No other package imports `confluent_kafka`."""
