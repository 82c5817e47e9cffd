"""The ray transform of volumes: geometries, back ends and FDK."""
