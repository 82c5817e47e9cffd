"""The ray transform of images: geometries and kernels."""
