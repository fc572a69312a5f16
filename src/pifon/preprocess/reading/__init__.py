"""Reading a user's files into a `Measurement`. The entry point is `scan.read_scan`."""
