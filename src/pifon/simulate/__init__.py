"""Where simulated measurements come from."""
