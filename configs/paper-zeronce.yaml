# The paper's ZeroNCE, first stage.
extends: paper-stereocrw
loss: {kind: zeronce, nodes: 49, stride: 4}
