# The delay of the person in a photo, by equation 6, with small networks that train on a CPU.
model:
  kind: audio-visual
  encoder: {kind: guided-spectral, channels: 160, layers: 4, dropout: 0.1}
  faces: {kind: small}
  temperature: 0.05
loss: {kind: guided-nce, nodes: 97}
data:
  reverb: 0.4
  reverb_rt60: [0.01, 0.6]
  clip_lengths: {8064: 0.6, 15232: 0.4}  # With their margins, these have fast FFTs.
  reference_length: 8064
  batch_size: 48
  augment:
    swap: 0
    max_shift_ms: 1.5
    snr_db: [10, 45]
    diffuse: 0.3
    mixture: 0.92
    mixture_level: [0.5, 1.5]
    mismatch: 0.3
optimizer:
  lr: 0.003
  weight_decay: 0.05
  muon: true
trainer:
  precision: auto
  max_steps: 30000
  max_minutes: 10
  validate_every: 500
  calibration_batches: 100
