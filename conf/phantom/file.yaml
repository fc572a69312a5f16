# Your own scan. Each option of `pifon reconstruct` is also a key here, such as phase_units.
defaults:
  - /paper@paper: cylinder
  - /scan_options@_here_
  - _self_

kind: file
snr: null
subject: null # for a cohort, sweep this key and write ${phantom.subject} in the paths
