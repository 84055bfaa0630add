# The paper's audio-visual model on windows of 0.96 s: FaceNet fused into ResNet-9. It needs a GPU.
model:
  kind: audio-visual
  encoder: {kind: guided-resnet9}
  faces: {kind: facenet}
  temperature: 0.05
  readout: votes
  votes: 512
face_weights: vggface2
loss: {kind: guided-nce, nodes: 49, stride: 4}
people: {count: 500}
data:
  reverb: 0.5
  reverb_rt60: [0.01, 0.9]
  clip_lengths: {15360: 1}
  reference_length: 15360
  batch_size: 48
  augment:
    swap: 0.5
    gain: [0.5, 1.5]
    max_shift_ms: 1.5
    snr_db: [0, 30]
    mixture: 1
    mixture_level: [0.5, 1.5]
optimizer: {lr: 0.0001, weight_decay: 0.01, warmup: 0}
trainer: {max_steps: 100000, validate_every: 2000, workers: 8, calibration_batches: 30}
