"""Add unknowns to `variant=solved`: a phase that eddy currents leave, as x² − y² and as xy.

    PYTHONPATH=examples pifon reconstruct ... 'variant.blocks=[own_block:EddyCurrents]'

Neither pattern has a Laplacian, so only the edges between tissues can tell them from the field.
"""

import numpy as np

import pifon


class EddyCurrents(pifon.Block):
    def __init__(self, scan: pifon.Measurement) -> None:
        points = np.argwhere(scan.mask) * scan.grid.spacing
        x, y, _ = (points - points.mean(0)).T
        super().__init__("Eddy currents", "phase", patterns=[x**2 - y**2, 2 * x * y], spread=100)
