"""From the bytes of a file to a frame. Does not import torch."""
