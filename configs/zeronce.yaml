# ZeroNCE (equation 4) on the spectral encoder. It assumes that the true delay is zero, so mono is
# copied to both channels, each with its own reverberation, and never placed in a room.
extends: stereocrw
loss: {kind: zeronce, nodes: 49, stride: 1}
data:
  pairs: copies
  reverb: 0.8
  clip_lengths: {1152: 1}
  augment: {shift: 0}
trainer:
  max_steps: 1500
