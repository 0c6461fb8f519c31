"""The `kolmo` command: one small file for each command, over `api` and `output`."""
