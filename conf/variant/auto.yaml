defaults:
  - solved # these options apply if auto chooses solved
  - _self_

name: auto
resamplings: 0 # applies if auto chooses generalized: see generalized.yaml
