model: {kind: pairnet, channels: 2, layers: 2, maps: 1}
loss: {kind: moment-walk}
data: {rooms: {count: 12}, batch_size: 16}
optimizer: {muon: true}
trainer: {max_steps: 2, validate_every: 2, validation_batches: 1, calibration_batches: 2, accelerator: cpu}
