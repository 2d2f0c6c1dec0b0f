"""What two drugs would do together, and what measured combinations did."""
