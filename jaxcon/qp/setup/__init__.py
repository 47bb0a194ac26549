"""Checking, scaling and factoring a QP before the first step."""
