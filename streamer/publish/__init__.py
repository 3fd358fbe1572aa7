"""The report as metrics, a page and a table, and the server for the first two."""
