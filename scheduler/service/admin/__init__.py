"""The routes that `--admin` turns on. Their clients are in `scheduler/admin/`."""
