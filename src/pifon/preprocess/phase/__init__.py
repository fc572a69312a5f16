"""From the phases of echoes, cycles, repeats or coils to one transceive phase."""
