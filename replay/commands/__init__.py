"""One module for each command of `prebunk-replay`, with a function `command` that `replay.cli` registers.

Typer needs every module to build the help, so each imports its heavy libraries only when it runs.
"""
