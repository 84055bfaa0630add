# ZeroNCE (equation 4) on the spectral encoder. It assumes that the true delay is zero, so mono is
# copied to both channels, each with its own reverberation, and never placed in a room.
model:
  kind: stereocrw
  encoder: {kind: spectral, channels: 32, layers: 2, maps: 4}
  temperature: 0.05
loss: {kind: zeronce, nodes: 49, stride: 1}
data:
  pairs: copies
  stereo_as_mono: 1  # With copies, this takes one channel, so that the delay is zero.
  gating: 0.8
  reverb: 0.8
  rooms: {count: 6000, spacing: [0.17, 0.35], rare_share: 0.25, heads: 0.25}  # For calibration.
  batch_size: 48
  moments: 8
  augment: {shift: 0, noise: 0.95, mixture: 0.2, mixture_level: [0.1, 0.8], band_limit: 0.1}
optimizer:
  lr: 0.004
  muon: true
trainer:
  precision: auto
  max_steps: 1500
