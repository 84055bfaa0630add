"""Models as ONNX and `torch.export` graphs, from samples to delay."""
