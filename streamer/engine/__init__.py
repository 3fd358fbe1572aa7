"""One engine for the daemon, files and the Python API: columns in, cells out."""
