# Fine-tunes the default model on your own unlabelled stereo recordings.
# A source should stay in one place for a second or two at a time.
init: pairnet
loss:
  kind: moment-walk
  moments: 6
  anchor: true
  known_delays: true
  blur_ms: 0.006
  distance: 8
  max_delay_ms: 3.5
data:
  # Half of the scenes are in the parent's rooms, with their true delays, so that
  # it does not forget them.
  stereo_as_mono: 0.5
  rooms: {count: 6000, spacing: [0.17, 0.35], rare_spacing: [0.02, 1.0], rare_share: 0.5, heads: 0.2}
  seconds: 2.0
  reverb: 0.1
  clip_lengths: {1152: 0.4, 2048: 0.4, 7680: 0.2}
  batch_size: 66
  moments: 6
  augment:
    shift: 0.1
    stereo_shift: 1
    snr_db: [0, 30]
    mixture: 0.15
    mixture_level: [0.15, 0.7]
optimizer:
  lr: 0.0005
  muon: true
trainer:
  max_steps: 1000
  validate_every: 200
