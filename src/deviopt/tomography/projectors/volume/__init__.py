"""The ray transform of volumes: geometries, kernels and FDK."""
