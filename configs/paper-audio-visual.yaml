# The paper's audio-visual model on windows of 0.96 s: FaceNet fused into ResNet-9. It needs a GPU.
model:
  kind: audio-visual
  encoder: {kind: guided-resnet9, hears_level: true}
  faces: {kind: facenet, crop: wide}
  temperature: 0.05
  readout: votes
  votes: 512
  oversample: 32
face_weights: vggface2
loss: {kind: guided-nce, nodes: 49, stride: 4}
people: {count: 500}
data:
  reverb: 0
  clip_lengths: {15552: 1}  # A window of 15,360 samples at each of 49 nodes, 4 samples apart.
  reference_length: 15552
  batch_size: 48
  augment:
    swap: 0.5
    gain: [0.5, 1.5]
    max_shift_ms: 1.5
    noise: 0
    mixture: 1
    mixture_level: [0.5, 1.5]
optimizer: {lr: 0.0001, weight_decay: 0.01, warmup: 0, betas: [0.9, 0.999], clip_norm: null}
trainer: {epochs: 400, validate_every: 2000, workers: 8, calibration_batches: 30}
