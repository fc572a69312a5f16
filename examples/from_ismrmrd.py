"""From fully sampled Cartesian 3D raw data in ISMRMRD to each coil's image, by MRpro.

python examples/from_ismrmrd.py raw.h5 coils.nii.gz
pifon reconstruct --phase coils.nii.gz --combine-coils --out result
"""

import json
import sys
from pathlib import Path

import ismrmrd
import nibabel
import numpy as np
from mrpro.data import KData
from mrpro.data.traj_calculators import KTrajectoryCartesian
from mrpro.operators import FourierOp

raw, out = sys.argv[1], Path(sys.argv[2])
kdata = KData.from_file(raw, KTrajectoryCartesian())
(images,) = FourierOp.from_kdata(kdata).H(kdata.data)  # (echoes, coils, z, y, x)
(coils,) = images.numpy()  # With several echoes, save each to a file of its own.

with ismrmrd.File(raw, "r") as file:
    header, line = file["dataset"].header, file["dataset"].acquisitions[-1]
shape, view = np.array(coils.T.shape[:3]), header.encoding[0].reconSpace.fieldOfView_mm
axes = np.transpose([line.read_dir, line.phase_dir, line.slice_dir]) * [view.x, view.y, view.z]
lps = nibabel.affines.from_matvec(axes / shape, line.position - axes @ (shape // 2 / shape))
image = nibabel.Nifti1Image(coils.T, np.diag([-1, -1, 1, 1]) @ lps)
image.header.set_xyzt_units("mm")
image.to_filename(out)
megahertz = header.experimentalConditions.H1resonanceFrequency_Hz / 1e6
sidecar = out.with_name(out.name.partition(".nii")[0] + ".json")
sidecar.write_text(json.dumps({"ImagingFrequency": megahertz}))
