"""The paragraph that opens a report."""

from dataclasses import replace

import numpy as np

from pifon.data.grid import Grid
from pifon.data.maps import Maps
from pifon.data.remarks import Remark
from pifon.report.verdict import found


def test_only_a_bodys_departures_are_said_to_be_often_false():
    shape = (4, 4, 4)
    head = Maps(
        grid=Grid(shape, np.diag([2e-3, 2e-3, 2e-3, 1])),
        mask=np.ones(shape, bool),
        conductivity=np.full(shape, 0.6),
        departures=[{"x": 0, "y": 0, "z": 0, "diameter": 10}],
    )
    body = replace(head, findings=((Remark("anatomy", "Anatomy"), "It is a body."),))
    caution = "often the model's own error"
    assert caution in found(body)
    assert caution not in found(head)
    assert caution not in found(replace(body, departures=[]))
