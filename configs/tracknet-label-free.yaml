# The tracker's network with no labels. A meeting is a mixture of scenes with one source each, in
# which pairnet-label-free finds the delays.
extends: tracknet
loss: {teacher: pairnet-label-free}
data:
  meetings: {stems: true}
