"""From a recording or a live stream to delays: the estimator, the checks and the head, joined."""
