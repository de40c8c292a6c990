"""What an operator sees: metrics, probes, logs, `/explain`. Imports no other folder here."""
