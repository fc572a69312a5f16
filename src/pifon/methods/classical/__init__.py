"""The classical methods, which differentiate the measurement directly."""
