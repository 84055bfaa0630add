"""The one way from any recording to the evidence that a head needs."""
