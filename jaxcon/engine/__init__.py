"""What every method runs on: its protocol, driver, stall monitor, warm start and derivative."""
