"""What a finished fit says: maps with their uncertainty, tables, departures and warnings."""
