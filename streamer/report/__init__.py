"""The report: ledgers merged by batch, estimated, and checked for signs of trouble."""
