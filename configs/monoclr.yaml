# MonoCLR (equation 5) on the spectral encoder, from mono sound alone.
extends: zeronce
loss: {kind: monoclr, nodes: 49, stride: 1}
data:
  pairs: views
  downmix: true
  augment: {shift: 1, max_shift_ms: 1.0, shift_step: 1}
