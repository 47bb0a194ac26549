"""Smooth objectives as the methods see them: values, gradients and curvature."""
