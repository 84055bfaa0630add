# The paper's network and walk at a size that a CPU can train: an eighth of the width, fewer nodes,
# and windows of 0.064 s from the start.
extends: paper-stereocrw
model:
  encoder: {width: 8, hears_level: false}
loss: {nodes: 13}
data:
  clip_lengths: {1072: 1}  # A window of 1,024 samples at each of 13 nodes, 4 samples apart.
  reference_length: 1072
  batch_size: 8
  augment: {mixture: 0.5}
optimizer: {lr: 0.003, warmup: 0.02, muon: true}
trainer:
  precision: auto
  workers: 0
  max_steps: 2400
  validate_every: 800
  validation_batches: 20
  calibration_batches: 10
