"""Resampling, stability selection and tuning, on any devices and workers."""
