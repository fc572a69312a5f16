"""The errors of a measured image, estimated from its own residual."""
