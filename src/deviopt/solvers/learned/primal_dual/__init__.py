"""PDHG with learned steps."""
