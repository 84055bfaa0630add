# The shipped default model, trained on the simulator's true delays. Stereo is mixed down.
model:
  kind: pairnet
  channels: 32
  layers: 4
  maps: 4
  residual_maps: 2
  # In simulated rooms, 0.2 fits the elevations best, and leaves twice as many sure and wrong.
  shrinkage: 0.35
loss:
  kind: supervised
  max_delay_ms: 3.5
  blur_ms: 0.006  # At 0.025, a small pair's error was a quarter larger.
  distance: 8
data:
  rooms: {count: 12000, spacing: [0.17, 0.35], rare_spacing: [0.02, 1.0], rare_share: 0.5, heads: 0.2}
  downmix: true
  sounds: 0.1
  lab_signals: 0.03
  claps: 0.02
  codecs: 0.005
  clip_lengths: {512: 0.02, 1152: 0.52, 2048: 0.16, 4096: 0.06, 7680: 0.12, 16384: 0.07, 32768: 0.05}
  batch_size: 66
  moments: 6
  augment:
    shift: 0.03
    noise: 0.96
    snr_db: [-8, 26]
    diffuse: 0.25
    directional: 0.06
    mixture: 0.24
    mixture_level: [0.15, 0.7]
    mismatch: 0.35
    band_limit: 0.1
    clipping: 0.02
optimizer:
  lr: 0.0025  # Runs of 2,000 steps are best at 0.004, and clearly worse at 0.01.
  muon: true
trainer:
  precision: auto
  max_steps: 200000
  max_minutes: 78
  validate_every: 5000
  validation_batches: 120
  calibration_batches: 1000
