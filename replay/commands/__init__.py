"""The commands of `prebunk-replay`, which `replay.cli` registers. May import all of `replay` but `cli`.

Typer needs every module to build the help, so each imports its heavy libraries only when it runs.
"""
