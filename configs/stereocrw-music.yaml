# StereoCRW as the paper trains it: its own walk, on real stereo alone, with the spectral encoder.
extends: zeronce
loss: {kind: paper-walk, nodes: 49, stride: 1}
data:
  min_file_seconds: 2
