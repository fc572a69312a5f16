"""What a scan is made of: the medium, the boundary values, and the images that observe a field."""
