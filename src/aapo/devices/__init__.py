"""Choosing a device and a precision, and tuning the process for them."""
