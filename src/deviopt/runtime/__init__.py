"""Devices, memory, kernels and recorded graphs: how tensors are computed on."""
