# StereoCRW on the two real channels of stereo music, with no simulated room.
# It walks through four moments: under the paper's own walk the spectral encoder collapses.
model:
  kind: stereocrw
  encoder: {kind: spectral, channels: 32, layers: 3, maps: 4}
  temperature: 0.05
  prefer_loudest: true
loss:
  kind: moment-walk
  moments: 4
  anchor: true
  distance: 10
  max_delay_ms: 2.0
data:
  pairs: copies
  min_file_seconds: 2
  gating: 0.8
  reverb: 0.9
  reverb_rt60: [0.1, 0.9]
  rooms: {count: 2000, spacing: [0.17, 0.35], rare_share: 0.25, heads: 0.25}  # For calibration.
  batch_size: 48
  moments: 8
  augment:
    shift: 0  # This encoder sees one channel at a time, so it cannot learn a usual delay.
    noise: 0.95
    mixture: 0.2
    mixture_level: [0.1, 0.8]
optimizer:
  lr: 0.004
  muon: true
trainer:
  precision: auto
  max_steps: 5000
  validate_every: 1000
