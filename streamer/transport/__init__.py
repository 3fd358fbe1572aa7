"""Kafka behind one small interface, with kafka-python, confluent-kafka or an in-process log beneath."""
