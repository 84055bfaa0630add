# The paper's StereoCRW, first stage: ResNet-9 on windows of 0.48 s. It needs a GPU.
# The settings are those of the authors' code.
model:
  kind: stereocrw
  encoder: {kind: resnet9, hears_level: true}
  temperature: 0.05
  readout: votes
  oversample: 32
loss: {kind: paper-walk, nodes: 49, stride: 4}
data:
  pairs: copies
  min_file_seconds: 2
  reverb: 1
  reverb_rt60: [0.01, 0.9]
  dry_clean_view: true
  clip_lengths: {7876: 1}  # A window of 7,680 samples at each of 49 nodes, 4 samples apart.
  reference_length: 7876
  batch_size: 48
  moments: 1
  augment:
    swap: 0.5
    gain: [0.5, 1.5]
    shift: 0
    snr_db: [0, 39]
    mixture: 1
    mixture_level: [0.1, 1.0]
optimizer: {lr: 0.0001, weight_decay: 0.01, warmup: 0, betas: [0.9, 0.999], clip_norm: null}
trainer: {epochs: 80, validate_every: 2000, workers: 8}
