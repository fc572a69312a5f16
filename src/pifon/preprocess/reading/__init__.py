"""Reading a user's files into a `Measurement`. `scan.py` calls the rest."""
