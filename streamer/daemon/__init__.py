"""The long-lived loop: partitions owned, state committed, and the report kept current."""
