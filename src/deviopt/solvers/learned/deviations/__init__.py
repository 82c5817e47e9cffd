"""The schemes of Banert, Rudzusika, Öktem and Adler: a plain step, and a bounded deviation."""
