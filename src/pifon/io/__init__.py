"""Reading users' scans, and writing results."""
