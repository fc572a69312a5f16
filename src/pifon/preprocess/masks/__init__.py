"""Finding the body's mask, and checking one that is given."""
