# The paper's audio-visual model on windows of 2.55 s.
extends: paper-audio-visual
data:
  clip_lengths: {40992: 1}  # A window of 40,800 samples at each node.
  reference_length: 40992
