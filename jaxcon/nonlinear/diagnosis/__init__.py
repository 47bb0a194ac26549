"""What `check_kkt` computes and reports."""
