"""From maps to the figures of a study: tables, the other side, changes, and other spaces."""
