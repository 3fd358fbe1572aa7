"""Logs on disk, in the forms that people save them, as chunks of records."""
