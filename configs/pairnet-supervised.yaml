# The same network and scenes as pairnet, trained on the simulator's true delays.
extends: pairnet
loss:
  kind: supervised
  max_delay_ms: 3.5
  distance: 5
data:
  stereo_as_mono: 0  # Stereo has no labels, and is refused unless data.downmix is set.
