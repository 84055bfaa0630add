# A small supervised network on parameterised GCC-PHAT. For the full size, see paper-pgcc.
model: {kind: pgcc, channels: [16, 16, 32, 32, 32], hidden: 128, dropout: 0}
loss: {kind: regression, power: 1}
data:
  rooms: {count: 6000, spacing: [0.17, 0.35], rare_share: 0.25, heads: 0.25}
  batch_size: 96
  moments: 6
  augment: {shift: 0.1, noise: 0.95, mixture: 0.2, mixture_level: [0.1, 0.8]}
optimizer:
  lr: 0.004
  muon: true
trainer:
  precision: auto
  max_steps: 3000
