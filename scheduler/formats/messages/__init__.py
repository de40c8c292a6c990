"""Events, deliveries and dead letters on the wire. Imports no other folder of `formats`."""
