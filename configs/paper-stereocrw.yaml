# The paper's StereoCRW, first stage: ResNet-9 on windows of 0.48 s. It needs a GPU.
# The paper gives no number of steps, so early stopping decides.
model:
  kind: stereocrw
  encoder: {kind: resnet9}
  temperature: 0.05
  readout: votes
loss: {kind: paper-walk, nodes: 49, stride: 4}
data:
  pairs: copies
  min_file_seconds: 2
  reverb: 0.5
  reverb_rt60: [0.01, 0.9]
  clip_lengths: {7876: 1}  # A window of 7,680 samples, and 49 nodes 4 samples apart.
  reference_length: 7876
  batch_size: 48
  moments: 1
  augment:
    swap: 0.5
    gain: [0.5, 1.5]
    shift: 0
    snr_db: [0, 30]
    mixture: 0.5
    mixture_level: [0.1, 1.0]
optimizer: {lr: 0.0001, weight_decay: 0.01, warmup: 0}
trainer: {max_steps: 100000, validate_every: 2000, workers: 8}
