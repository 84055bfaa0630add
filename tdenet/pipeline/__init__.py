"""The one way from any recording to the evidence that a head needs.

Its steps are `recording`, `frames`, `checks`, `pairs` and `accumulate`, and `run` joins them.
"""
