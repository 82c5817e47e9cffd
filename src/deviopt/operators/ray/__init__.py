"""The ray transform: geometries, back ends and filtered backprojection."""
