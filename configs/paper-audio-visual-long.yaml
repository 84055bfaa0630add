# The paper's audio-visual model on windows of 2.55 s.
extends: paper-audio-visual
data:
  clip_lengths: {40800: 1}
  reference_length: 40800
