# The package's encoder, loss and corpus reader, each by its name.
model:
  kind: stereocrw
  encoder: {kind: filter-bank, filters: 8}
loss: {kind: smooth-error}
corpus: takes
data:
  rooms: {count: 40}
  batch_size: 16
trainer: {max_steps: 20, validate_every: 20, validation_batches: 2, calibration_batches: 0}
