# The shipped pairnet-label-free: a walk through six moments, with GCC-PHAT as its teacher.
model: {kind: pairnet, channels: 32, layers: 2, maps: 4}
loss:
  kind: moment-walk
  moments: 6
  anchor: true
  distance: 5
  max_delay_ms: 3.5
data:
  rooms: {count: 6000, spacing: [0.17, 0.35], rare_spacing: [0.02, 1.0], rare_share: 0.25, heads: 0.25}
  # These three, and stereo_shift, apply to stereo files alone.
  stereo_as_mono: 0.8
  gating: 0.8
  reverb: 0.8
  sounds: 0.15
  lab_signals: 0.03
  codecs: 0.02
  clip_lengths: {512: 0.03, 1152: 0.5, 2048: 0.2, 4096: 0.08, 7680: 0.14, 16384: 0.04, 32768: 0.01}
  batch_size: 66
  moments: 6
  augment:
    shift: 0.1
    stereo_shift: 1
    noise: 0.96
    snr_db: [-8, 32]
    diffuse: 0.3
    mixture: 0.33
    mixture_level: [0.15, 0.7]
    mismatch: 0.5
    band_limit: 0.12
optimizer:
  lr: 0.003
  muon: true
trainer:
  precision: auto
  max_steps: 30000
  max_minutes: 55
  validate_every: 2000
  validation_batches: 60
  calibration_batches: 1000
