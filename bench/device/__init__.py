"""Every check and timing that needs an accelerator."""
