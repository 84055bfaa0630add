# The tracker's network, trained on the true delays of simulated meetings.
model: {kind: tracknet}
loss: {kind: activity}
data:
  rooms: {count: 12000, rt60: [0.12, 0.9], spacing: [0.035, 0.1], rare_spacing: [0.02, 1.0], rare_share: 0.55, heads: 0.14}
  meetings: {}
  downmix: true
  sounds: 0.12
  lab_signals: 0.06
  clip_lengths: {65536: 0.8, 131072: 0.2}
  reference_length: 65536
  batch_size: 8
  augment:
    gain: [0.7, 1.4]
    noise: 0.96
    snr_db: [2, 35]
    diffuse: 0.65
    mismatch: 0.5
    band_limit: 0.08
optimizer:
  lr: 0.002  # At 0.005 the loss stalled after 1,000 steps.
  weight_decay: 0.05
  muon: true
trainer:
  precision: auto
  max_steps: 100000
  max_minutes: 70
  validate_every: 1500
  validation_batches: 24
  calibration_batches: 150
