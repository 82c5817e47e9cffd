"""Everything that knows of rays. It is built on the other folders, and none of them imports it."""
