"""Finding the unknowns: stages of updates, which repeat until the map stands still."""
