# The second stage of paper-zeronce: windows of 0.064 s. Point init at the first stage's folder.
extends: paper-zeronce
init: checkpoints/paper-zeronce
data:
  clip_lengths: {1220: 1}  # A window of 1,024 samples at each node.
  reference_length: 1220
