"""Hydra multiruns: a folder and a record for each job, and the summary over them."""
