"""The configuration: its keys, and how a file, a mapping and the environment become one."""
