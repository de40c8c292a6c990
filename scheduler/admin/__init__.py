"""The clients of the daemon's admin routes: the commands, and in `console/` the page's plain files."""
