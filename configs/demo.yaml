# A small StereoCRW that learns something in a minute on a CPU.
extends: stereocrw
model:
  encoder: {channels: 16, layers: 2}
data:
  rooms: {count: 300, heads: 0}
  clip_lengths: {1152: 1}
trainer:
  max_steps: 1500
  validate_every: 300
  validation_batches: 15
  calibration_batches: 30
