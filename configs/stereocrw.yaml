# StereoCRW with the per-channel spectral encoder, trained by the two-moment walk without labels.
model:
  kind: stereocrw
  encoder: {kind: spectral, channels: 32, layers: 2, maps: 4}
  temperature: 0.05
  prefer_loudest: true
loss:
  kind: moment-walk
  moments: 2
  max_delay_ms: 2.0
data:
  rooms: {count: 6000, spacing: [0.17, 0.35], rare_share: 0.25, heads: 0.25}
  gating: 0.8  # This and reverb apply to stereo files alone.
  reverb: 0.9
  clip_lengths: {1152: 0.8, 2304: 0.15, 4608: 0.05}
  batch_size: 48
  moments: 8
  augment: {noise: 0.95, mixture: 0.2, mixture_level: [0.1, 0.8], band_limit: 0.1}
optimizer:
  lr: 0.004
  muon: true
trainer:
  precision: auto
  max_steps: 4000
