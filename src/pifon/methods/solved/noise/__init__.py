"""The errors of an image, as its own residual shows them."""
