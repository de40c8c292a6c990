"""What an operator sees: metrics, probes, `/explain`. Imports no other folder of `service`."""
