defaults:
  - solved # its options apply if it is chosen
  - _self_

name: auto
