"""What to do about each warning. A test holds docs/warnings.md to the same words."""

from pifon.data.remarks import Code

REMEDIES: dict[Code, str] = {
    "geometry": "Check the outlines in the report. Convert the scan again, or give --voxel-size.",
    "frequency": "Give the scanner's own value as --frequency, in Hz.",
    "sidecar-unreadable": "Mend or fetch the sidecar, or convert the scan again.",
    "option-contradicts-sidecar": "Check which of the two is right, and drop the option if the "
    "sidecar is.",
    "wrong-kind-of-image": "Check that --phase, --image and --b1-map each name the right file.",
    "other-patient": "Check that all files show the same person.",
    "image-unused": "Give the right magnitude image as --image.",
    "b1-map": "Correct the B1+ map, or leave it out and map the conductivity alone.",
    "weak-channel": "Leave that channel out.",
    "phase-unit": "State the unit with --phase-units or --phase-turn.",
    "mask": "Check the mask's outline in the report, and give a better --mask.",
    "labels-lost": "Check that the labels lie on the scan. A slab may rightly miss some.",
    "registration": "Check its outline in the report. Register it yourself if it is off, and add "
    "--register no.",
    "names": "Give the table the columns index and name.",
    "single-echo": "Give all the echoes, or use a spin echo or balanced SSFP.",
    "echoes": "Check the echo times and the order of the files.",
    "fat": "Acquire six closely spaced echoes, or a spin echo.",
    "flat-phase": "Export the phase without the high-pass filter of SWI.",
    "receive-array": "Export the uncombined coils and add --combine-coils, or receive with the "
    "body coil.",
    "virtual-coil": "Export all the coils of an array that surrounds the body.",
    "bands": "Shim better, shorten TR, or acquire three or more phase cycles.",
    "fringe-line": "Leave that place out of the mask, or combine the receive coils otherwise.",
    "noise-in-mask": "Give a tighter --mask, or the magnitude image as --image.",
    "alternating-slices": "Nothing is needed, unless the residual of the phase shows stripes.",
    "slice-offsets": "Use --variant solved.",
    "few-slices": "Acquire at least five slices, and better a whole volume.",
    "high-field": "Acquire the B1+ of several transmit channels, and add --phase-kind relative.",
    "few-channels": "Acquire more channels, or with less noise.",
    "input-unused": "Use --variant solved.",
    "networks-on-anatomy": "Use --variant solved.",
    "coarsened": "Raise variant.most_voxels if you have the memory.",
    "interpolated-b1-map": "Use --variant solved, which fits that map on its own voxels.",
    "guide-does-not-fit": "Check that they show this person and lie on the scan.",
    "guide-has-more": "Look at these places in the table of departures. If they are borders of "
    "labels, no action is needed.",
    "misregistered": "Check their outlines in the report, and give --reference so that they are "
    "registered.",
    "mirrored": "Check that the files have the right orientation.",
    "undetermined": "Do not use that value. Less noise and smaller voxels narrow the interval.",
    "uncertain-level": "Give --reference or --labels if you have not, or acquire more slices in "
    "3D. Until then, rely on contrasts more than on values.",
    "no-fat-fraction": "Acquire a Dixon scan, and give its map as --fat-fraction.",
    "implausible-value": "Do not use those values. If the whole map is off, check the phase's "
    "unit, the voxel size and the frequency.",
    "misfit": "Look at the residual of the phase in the report, and tighten the mask. For the "
    "networks, also raise schedule.steps.",
    "not-converged": "Raise variant.iterations, or schedule.steps for the networks.",
    "protocols-differ": "Use one protocol and the same inputs for both visits.",
}
