# The same network and scenes as pairnet, trained on the simulator's true delays: the upper bound.
extends: pairnet
loss:
  kind: supervised
  max_delay_ms: 3.5
  distance: 5
