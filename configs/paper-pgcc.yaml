# The supervised baseline at full size, trained on the squared error in simulated rooms.
model: {kind: published-pgcc}
loss: {kind: regression, power: 2}
data:
  downmix: true
  rooms: {count: 20000, spacing: [0.15, 0.35]}
  clip_lengths: {1024: 1}
  reference_length: 1024
  batch_size: 48
  moments: 1
  augment: {shift: 0}
optimizer: {lr: 0.0001, weight_decay: 0.01, warmup: 0, betas: [0.9, 0.999], clip_norm: null}
trainer: {epochs: 80, validate_every: 2000, workers: 8}
