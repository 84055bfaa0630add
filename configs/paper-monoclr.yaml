# The paper's MonoCLR, first stage. Shifts of up to 16 samples land on nodes.
extends: paper-stereocrw
loss: {kind: monoclr, nodes: 49, stride: 4}
data:
  pairs: views
  downmix: true
  augment: {shift: 1, max_shift_ms: 1.0, shift_step: 4}
